import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dtrain.data.sites.partition import split_rows

LABELS = np.arange(400) % 4


@given(st.sampled_from(["iid", "by-label", "dirichlet:0.01", "dirichlet:5"]), st.integers(1, 400), st.integers(0, 99))
def test_every_row_goes_to_one_agent_and_every_agent_gets_one(partition, agents, seed):
    parts = split_rows(LABELS, agents, partition, seed)
    assert len(parts) == agents and all(map(len, parts))
    assert sorted(np.concatenate(parts)) == list(range(400))


@pytest.mark.parametrize(
    ("partition", "low", "high"), [("iid", 0.25, 0.35), ("dirichlet:0.3", 0.45, 0.95), ("by-label", 1, 1)]
)
def test_the_share_of_an_agents_commonest_class(partition, low, high):
    shares = [np.bincount(LABELS[rows]).max() / len(rows) for rows in split_rows(LABELS, 4, partition, 0)]
    assert low <= np.mean(shares) <= high
