import numpy as np
import pytest
from sklearn.datasets import load_digits

from tests.ranks import command, on_ranks

FLAGS = "--model cnn --data train.npz --test test.npz --agents 4 --topology ring"


@pytest.fixture(autouse=True)
def digits(_own_folders):
    data = load_digits()
    np.savez("train.npz", X=data.images[:1400] / 16, y=data.target[:1400])
    np.savez("test.npz", X=data.images[1400:] / 16, y=data.target[1400:])
    return data.target[1400:]


def test_learns_digits_and_predicts_what_it_measured(digits, train, dtrain):
    accuracy = train(f"{FLAGS} --max-rounds 200").result["test"]["accuracy"]
    assert accuracy > 0.85
    assert np.mean(np.array(dtrain("predict run --data test.npz").out.split(), int) == digits) == pytest.approx(
        accuracy
    )


def test_two_processes_equal_one(train):
    flags = f"{FLAGS} --max-rounds 10 --dtype float64 --l1 1e-3"
    on_ranks(2, command, f"train {flags} --out two")
    one, two = train(flags).model, np.load("two/model.npz")
    for name in (name for name in one if name.startswith("network.")):
        np.testing.assert_allclose(two[name], one[name], rtol=0, atol=1e-12)
