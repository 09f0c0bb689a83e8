"""`--partition features`."""

import numpy as np
import pytest

from tests.ranks import command, on_ranks


@pytest.mark.parametrize(
    "flags",
    ["--l1 0.03 --l2 0.01", "--loss squared --l1 0.02 --box -0.1,0.1", "--l2 0.1 --no-intercept"],
)
def test_gives_the_model_of_the_row_split(flags, rows, train):
    expected = train(f"--data rows.svm --agents 3 {flags}")
    result, model, _ = train(f"--data rows.svm --agents 3 --partition features --tol 1e-7 {flags}")
    assert result["solver"] == "dc-admm" and model.keys() == expected.model.keys()
    assert result["objective"] == pytest.approx(expected.result["objective"], rel=1e-9)
    for name in ("coef", "intercept"):
        np.testing.assert_allclose(model[name], expected.model[name], atol=1e-6)
    assert np.array_equal(model["coef"] == 0, expected.model["coef"] == 0)


def test_converges_under_sleep_and_link_failure(rows, train):
    flags = "--data rows.svm --agents 3 --l2 0.05 --partition features --awake 0.8 --link-failure 0.5"
    assert train(f"{flags} --stop-at-error 1e-4 --max-rounds 3000").result["status"] == "converged"


def test_an_agent_that_heard_nothing_does_not_solve_its_next_subproblem_to_rounding(train):
    result = train("--partition features --l2 1e-6 --max-rounds 200 --awake 0.5 --link-failure 0.5").result
    assert result["inner_capped"] == 0


@pytest.mark.parametrize("pattern", ["site-{agent}.svm", "site-{agent}.csv"])
def test_site_files_over_gloo_equal_one_file_in_one_process(pattern, rows, train, dtrain):
    flags = "--partition features --agents 3 --l1 0.03 --link-failure 0.3 --max-rounds 20 --target label"
    assert dtrain(f"data split --data rows.svm --agents 3 --partition features --out {pattern}").status == 0
    on_ranks(2, command, f"train --data {pattern} {flags} --out sites")
    expected = train(f"--data rows.svm {flags}").model["coef"]
    np.testing.assert_allclose(np.load("sites/model.npz")["coef"], expected, rtol=0, atol=1e-12)
