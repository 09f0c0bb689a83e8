import numpy as np
import pytest

from tests.stand_in import DEVICE


@pytest.fixture
def device():
    return DEVICE


@pytest.fixture
def same_on_device(train, device):
    """Run `dtrain train` on the CPU and on the device, check that both give the same, and return the second."""

    def run(flags, tolerance=1e-9):
        expected = train(flags, "on-cpu")
        found = train(f"{flags} --device {device}", "on-device")
        assert found.result["status"] == expected.result["status"]
        for name in ("coef", "intercept"):
            np.testing.assert_allclose(found.model[name], expected.model[name], rtol=tolerance, atol=tolerance)
        return found

    return run
