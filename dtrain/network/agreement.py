"""Ranks must run the same job: gloo itself would not notice if they did not."""

import hashlib
from collections.abc import Mapping
from typing import Any

from dtrain.errors import InputError
from dtrain.network.transport import Transport


def insist_on_same(facts: Mapping[str, Any], transport: Transport) -> None:
    """Stop every rank, naming the first fact on which one differs from rank 0."""
    first, *others = transport.gather(facts)
    for key in first:
        for rank, theirs in enumerate(others, 1):
            if theirs.get(key) != first[key]:
                raise InputError(
                    f"the ranks disagree on {key}: rank 0 has {first[key]} and rank {rank} has {theirs.get(key)}; "
                    "start all with the same version, settings and shared files"
                )


def fingerprint(value: object) -> str:
    """A short stand-in for nested lists of numbers."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
