"""Training, test and prediction files are read alike."""

from pathlib import Path

import numpy as np
import pytest

from tests.samples import save_libsvm

SHORT = "--agents 2 --max-rounds 20"


def scores(model, x):
    return x @ model["coef"] + model["intercept"]


def predictions(ended):
    return np.array(ended.out.split(), dtype=float)


@pytest.mark.parametrize("missing", [0, 4], ids=["lacks index 0", "narrower"])
def test_a_test_file_without_a_column_does_not_shift(missing, rows, train, dtrain):
    x, y = rows
    save_libsvm("zero.svm", x, y, base=0)
    x[:, missing] = 0
    save_libsvm("test.svm", x, y, base=0)
    result, model, _ = train(f"--data zero.svm --test test.svm --loss squared {SHORT}")
    assert (model["index_base"], model["coef"].shape) == (0, (5,))
    assert result["test"]["rmse"] == pytest.approx(np.sqrt(np.mean((scores(model, x) - y) ** 2)))
    np.testing.assert_allclose(predictions(dtrain("predict run --data test.svm")), scores(model, x))


def test_index_0_in_the_test_file_alone_sets_the_base(rows, train):
    save_libsvm("test.svm", *rows, base=0)
    assert train(f"--data rows.svm --test test.svm {SHORT}").model["coef"].shape == (1, 6)


def test_the_base_can_be_forced(rows, train, dtrain):
    assert train(f"--data rows.svm --index-base 0 {SHORT}").model["coef"][0, 0] == 0
    save_libsvm("zero.svm", *rows, base=0)
    assert "zero.svm, line 1: there is an index 0" in dtrain("train --data zero.svm --index-base 1").err


def test_features_beyond_the_model_are_ignored_with_a_warning(rows, train, dtrain):
    model = train(f"--data rows.svm --loss squared {SHORT}").model
    save_libsvm("wide.svm", np.c_[rows[0], np.ones(80)], rows[1])
    ended = dtrain("predict run --data wide.svm")
    np.testing.assert_allclose(predictions(ended), scores(model, rows[0]))
    assert "beyond the model's last, index 5" in ended.err


def test_words_as_labels_and_columns_in_another_order(rows, train, dtrain):
    x, words = rows[0], np.array(["benign", "[bold]$malign$"])[rows[1]]
    table = np.vstack([[*"abcde", "kind"], np.c_[x, words]])
    np.savetxt("train.csv", table, "%s", ",")
    np.savetxt("test.tsv", table[:, ::-1], "%s", "\t")
    result, model, _ = train(f"--data train.csv --test test.tsv --target kind {SHORT}")
    expected = model["classes"][(x @ model["coef"][0] + model["intercept"] > 0).astype(int)]
    assert dtrain("predict run --data test.tsv").out.splitlines() == expected.tolist()
    assert result["test"]["accuracy"] == pytest.approx(np.mean(expected == words))
    assert result["test"]["accuracy"] > 0.6


def test_a_test_label_that_training_never_had(rows, dtrain):
    Path("test.svm").write_text("1 1:1\n\n7 1:1\n")
    ended = dtrain("train --data rows.svm --test test.svm")
    assert ended.status == 2
    assert "test.svm, line 3: the training data never has the label '7'" in ended.err
