"""A header is never taken for data, nor data for a header, in silence."""

from pathlib import Path

import numpy as np
import pytest

FIT = "--data d.txt --loss squared --agents 2"
ROWS = "1,0,2\n0,1,-1\n1,1,1\n2,1,3\n"  # y = 2a - b


@pytest.mark.parametrize(
    ("text", "flags", "warning"),
    [
        (ROWS, "--target 3", None),
        ("a,b,y\n" + ROWS, "--target 3", None),
        ("0,1,y\n" + ROWS, "--target 3", None),
        ("2019,2020,2021\n" + ROWS, "--target 2021", None),
        ("0,1,2\n" + ROWS, "--target 2 --header", None),
        ("1,2,0\n" + ROWS, "--target 3 --no-header", None),
        (",0,1,2\n" + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split())), "--target 2", "row names"),
    ],
)
def test_the_first_row_is_taken_for_what_it_is(text, flags, warning, train):
    Path("d.txt").write_text(text)
    _, model, said = train(f"{FIT} {flags}")
    np.testing.assert_allclose(model["coef"], [2, -1], atol=1e-7)
    assert warning in said if warning else "warning" not in said


def test_numbers_that_count_up_are_in_doubt(train):
    Path("d.txt").write_text("0,1,2\n" + ROWS)
    assert "line 1 looks like a header, but is taken as data: pass --header" in train(f"{FIT} --target 3").err


def test_a_first_row_of_words_that_recur_is_data(train):
    Path("d.txt").write_text("red,big,yes\nred,small,no\nblue,big,no\nblue,small,yes\n")
    _, model, said = train("--data d.txt --target 3 --l2 0.1 --agents 4")
    assert model["coef"].shape == (1, 4) and "warning" not in said


@pytest.mark.parametrize("text", ['"a"\t"y"\n"1"\t1\t2\n"2"\t2\t4\n', ",a,y\nann,1,2\nbob,2,4\n", "a|y\n1|2\n2|4\n"])
@pytest.mark.parametrize("new", ['"a"\n"1"\t3\n"2"\t4\n', ",a\n0,3\n1,4\n", "A\n3\n4\n", "3\n4\n"])
def test_row_names_in_the_narrowest_tables(text, new, train, dtrain):
    Path("d.txt").write_text(text)
    Path("new.csv").write_text(new)
    train(f"{FIT} --target y")
    np.testing.assert_allclose(np.array(dtrain("predict run --data new.csv").out.split(), float), [6, 8], atol=1e-7)


@pytest.mark.parametrize(
    ("header", "target", "new"),
    [
        ("0,1,y\n", "y", "0,1\n1,0\n2,2\n"),
        ("0,1,y\n", "y", "1,0\n2,2\n"),
        ("", "3", "1,0\n2,2\n"),
        ("", "3", "3,4\n2,2\n"),
        ("", "3", "1,0,9\n2,2,9\n"),
        ("", "3", "p,q\n1,0\n2,2\n"),
        ("a,b,y\n", "y", "1,0,9\n2,2,9\n"),
        ("a,b,y\n", "y", "B,name,A\n0,Ann,1\n2,Bob,2\n"),
    ],
)
def test_predict_goes_by_the_stored_names_or_by_place(header, target, new, train, dtrain):
    Path("d.txt").write_text(header + ROWS)
    Path("new.csv").write_text(new)
    train(f"{FIT} --target {target}")
    np.testing.assert_allclose(np.array(dtrain("predict run --data new.csv").out.split(), float), [2, 2], atol=1e-7)


def test_row_names_must_agree_in_a_feature_split(dtrain):
    Path("v0.csv").write_text(",a,y\n0,1,1\n1,0,2\n2,3,1\n")
    line = "train --data v{agent}.csv --target y --loss squared --partition features --l2 1"
    for names, status in ((2, 1, 0), 2), ((0, 1, 2), 0):
        Path("v1.csv").write_text(",b\n" + "".join(f"{name},{name**2}\n" for name in names))
        ended = dtrain(line)
        assert (ended.status, "row names of v1.csv differ" in ended.err) == (status, bool(status))


def test_site_files_are_numbered_from_0(dtrain):
    Path("s1.csv").write_text(ROWS)
    assert "numbered from 0" in dtrain("train --data s{agent}.csv --target 3").err


@pytest.mark.parametrize(("new", "expected"), [("3,\n", 5.25), ("3,1,\n", 5)])
def test_an_empty_last_cell_is_a_gap_or_only_a_delimiter(new, expected, train, dtrain):
    Path("d.txt").write_text(ROWS)
    Path("new.csv").write_text(new)
    train(f"{FIT} --target 3")
    assert float(dtrain("predict run --data new.csv").out) == pytest.approx(expected)
