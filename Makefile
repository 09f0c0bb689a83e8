PYTHON ?= python3
# The releases that the checks run on; the package itself accepts others.
TORCH ?= torch==2.13.0
VISION ?= torch==2.14.1 torchvision==0.29.1
# decent-bench needs Python 3.13.
PYTHON313 ?= $(or $(lastword $(wildcard $(HOME)/.pyenv/versions/3.13*/bin/python)),python3.13)
BIN := .venv/bin

# The tests start many processes, each of which would otherwise compile the package again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-gpu test-slow lint docs test-vision test-text test-oldest bench

demo: .venv/installed
	$(BIN)/dtrain compare recipes/demo.toml

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'
	$(BIN)/pytest -n 2 --dist worksteal tests/device

test-gpu: .venv/installed-dev
	DTRAIN_TEST_DEVICE=cuda $(BIN)/pytest -n 4 --dist worksteal tests/device

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n 2 tests/test_docstrings.py tests/test_replicas.py tests/optim/test_gossip.py \
		tests/optim/test_own_loops.py tests/data/test_disclosure.py tests/network/test_masks.py \
		tests/runs/test_meeting.py tests/runs/test_sites.py

test-vision: .venv-vision/installed
	.venv-vision/bin/pytest tests/data/test_images.py

test-text: .venv-text/installed
	.venv-text/bin/pytest tests/optim/test_trainers.py

# A section alone installs only the peers that it needs.
PEERS_nids_round := .venv-tvopt/installed .venv-decent-bench/installed
PEERS_wide := .venv-skglm/installed
PEERS_pooled := .venv-glum/installed
PEERS_path := .venv-glum/installed
bench: .venv/installed-dev $(foreach section,$(or $(ONLY),nids_round wide pooled),$(PEERS_$(section)))
	$(BIN)/python -m benchmarks $(ONLY)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(TORCH) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

.venv-vision/installed: pyproject.toml
	$(PYTHON) -m venv .venv-vision
	.venv-vision/bin/pip install --quiet $(VISION) --editable '.[dev,vision]'
	touch $@

.venv-text/installed: pyproject.toml
	$(PYTHON) -m venv .venv-text
	.venv-text/bin/pip install --quiet $(TORCH) lightning --editable '.[dev,text]'
	touch $@

# Each lower bound of the package's own dependencies becomes a pin. The tools of the tests take what suits those.
.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/pip install --quiet --constraint .venv-oldest/pins.txt --editable . hypothesis pandas pytest pytest-xdist
	touch $@

.venv-tvopt/installed:
	$(PYTHON) -m venv .venv-tvopt
	.venv-tvopt/bin/pip install --quiet tvopt==0.2.7 'numpy<2.3'
	touch $@

.venv-decent-bench/installed:
	$(PYTHON313) -m venv .venv-decent-bench
	.venv-decent-bench/bin/pip install --quiet decent-bench==0.3.0
	touch $@

.venv-skglm/installed:
	$(PYTHON) -m venv .venv-skglm
	.venv-skglm/bin/pip install --quiet skglm==0.5
	touch $@

.venv-glum/installed:
	$(PYTHON) -m venv .venv-glum
	.venv-glum/bin/pip install --quiet glum==3.4.1
	touch $@
