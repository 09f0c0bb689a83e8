"""Past a limit, a run is refused by the limit's name before it takes the memory."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dtrain import InputError, Network, limits
from dtrain.data.text import content
from dtrain.network.graphs import named_graph

MEMORY = 20_000_000
TABLE = "--target y --l2 0.1 --agents 2"


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: MEMORY)
    monkeypatch.setattr(content, "memory", lambda: MEMORY)
    monkeypatch.setattr(content, "_WINDOW", 2 * content.PIECE)


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_an_archive_is_judged_before_it_is_unpacked(packer, small_machine, dtrain):
    piece = packer.compress(b"0,1\n1,0\n" * 2**17)
    Path("t.csv").write_bytes(packer.compress(b"x,y\n") + piece * 2000 + b"damaged, if it were ever read")
    status, _, said = dtrain(f"train --data t.csv {TABLE}")
    assert status == 2 and "unpacked size of about" in said and "half of this machine's memory" in said


def test_an_archive_of_several_windows_is_read_whole(small_machine, train):
    x = np.random.default_rng(0).standard_normal(250_000)
    pd.DataFrame({"x": x, "y": 2 * x}).to_csv(
        "t.csv.gz", index=False, compression={"method": "gzip", "compresslevel": 1}
    )
    assert Path("t.csv.gz").stat().st_size > content._WINDOW
    assert train("--data t.csv.gz --target y --loss squared").model["coef"] == pytest.approx([2])


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz"])
def test_rows_must_fit_the_memory(suffix, small_machine, dtrain):
    frame = pd.DataFrame({"x": np.ones(1_000_000, np.int8), "y": 0})
    if suffix == "npz":
        np.savez_compressed("t.npz", X=frame[["x"]].astype(float), y=frame.y)
    else:
        getattr(frame, f"to_{suffix}")(f"t.{suffix}", index=False)
    status, _, said = dtrain(f"train --data t.{suffix} {TABLE}")
    assert status == 2 and f"t.{suffix}" in said and "this machine's memory" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1," * limits.MAX_COLUMNS + "1", "1,000,001 columns, and the limit for a table is 1,000,000"),
        ("1" * limits.MAX_LINE + ",1", "the limit for the length of a line is 32,000,000"),
    ],
    ids=["columns", "line"],
)
@pytest.mark.parametrize("above", ["", "x,y\n" + "1,0\n2,1\n" * 300_000], ids=["first", "late"])
def test_columns_and_lines_have_a_limit(above, line, message, dtrain):
    Path("t.csv").write_text(above + line + "\n")
    assert message in dtrain(f"train --data t.csv {TABLE}").err


def test_the_scores_of_all_classes_must_fit_the_memory(small_machine, dtrain):
    pd.DataFrame({"x": range(2000), "y": range(2000)}).to_csv("t.csv", index=False)
    assert "2,000 rows for 2,000 classes need" in dtrain(f"train --data t.csv {TABLE} --loss softmax").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--agents 1000000", "--agents cannot be '1000000': the limit is 100,000"),
        ("--delay 1000000000", "--delay cannot be '1000000000': the limit is 100,000"),
        ("--l1 cv --folds 1000000000", "--folds cannot be '1000000000': the limit is 10,000"),
        ("--l1 cv --path-length 1000000000", "--path-length cannot be '1000000000': the limit is 10,000"),
        ("--agents 500", "500 agents with 37,425 links need"),
        ("--agents 500 --topology complete", "500 agents with 124,750 links need"),
        ("--delay 100000", "the messages that a delay of 100,000 rounds"),
        ("--l1 cv --folds 5000", "5,000 folds of 569 rows need"),
        ("--processes 2", "2 processes need"),
    ],
)
def test_the_sizes_of_a_run_have_limits(flags, message, small_machine, dtrain):
    status, _, said = dtrain(f"train {flags}")
    assert status == 2 and message in said


def test_the_library_has_the_same_limits():
    with pytest.raises(InputError, match="the limit is 100,000"):
        Network.one_peer(10**6)
    with pytest.raises(InputError, match="the limit is 100,000"):
        Network(named_graph("ring", 3), delay=10**9)
