import pytest

from tests.stand_in import DEVICE


@pytest.fixture
def device():
    return DEVICE
