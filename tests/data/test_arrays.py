from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from dtrain import InputError
from dtrain.data.columns.reading import read_source
from dtrain.data.formats.arrays import read_matrix
from dtrain.data.formats.options import ReadOptions

MATRIX = np.array([[1, -0.5, 0], [0, 2.25, 3]])


@pytest.mark.parametrize(
    "text",
    [
        "1 -0.5 0\n0 2.25 3\n",
        "# D\r\n1\t-0.5\t0\r\n\r\n0\t2.25\t3",
        "\ufeff1,-0.5,0\n0,2.25,3\n",
        "1, -0.5, 0\n0, 2.25, 3\n",
        "1;-0,5;0\n0;2,25;3\n",
        "1 -0,5 0\n0 2,25 3\n",
    ],
)
def test_a_matrix_as_text(text):
    Path("d").write_text(text)
    assert np.array_equal(read_matrix(Path("d")).toarray(), MATRIX)


def test_a_matrix_as_numpy_and_scipy_save_it():
    np.save("dense.npy", MATRIX)
    np.savez("dense.npz", D=MATRIX)
    sparse.save_npz("sparse.npz", sparse.coo_array(MATRIX))
    for name in ("dense.npy", "dense.npz", "sparse.npz"):
        assert np.array_equal(read_matrix(Path(name)).toarray(), MATRIX)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\n3\n", "has 1 numbers"),
        ("1 2\n3 x\n", "is text"),
        ("1 2\n3 nan\n", "missing"),
        ("1,2\n#DIV/0!,3\n", "is text"),
    ],
)
def test_a_broken_matrix_is_named(text, cause):
    Path("d").write_text(text)
    with pytest.raises(InputError, match=f"d, line 2: .*{cause}"):
        read_matrix(Path("d"))


def test_rows_in_an_npz():
    stored = sparse.csr_array(MATRIX)
    np.savez("dense.npz", X=MATRIX, y=["no", "yes"])
    np.savez("csr.npz", data=stored.data, indices=stored.indices, indptr=stored.indptr, shape=(2, 3), y=["no", "yes"])
    for name in ("dense.npz", "csr.npz"):
        table = read_source(name, ReadOptions())
        assert np.array_equal(sparse.csr_array(table.features).toarray(), MATRIX) and table.labels.tolist() == [
            "no",
            "yes",
        ]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"X": MATRIX}, "labels as y"),
        ({"X": MATRIX, "y": [1, 2, 3]}, "one label for each of 2 rows"),
        ({"X": MATRIX * [[1], [np.nan]], "y": [0, 1]}, "row 2: a value is NaN"),
        ({"X": MATRIX, "y": np.array([{}, {}])}, "Python objects"),
    ],
)
def test_a_broken_npz_is_named(arrays, cause):
    np.savez("data.npz", **arrays)
    with pytest.raises(InputError, match=cause):
        read_source("data.npz", ReadOptions())
