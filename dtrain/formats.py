"""The format version of stored files, and the upgrades that make an older file read as a current one.

Each reader calls its upgrade once. Two things are left to the code that uses them: an older history keeps its own
columns, and curvature ADMM starts the links of format 1 anew, as it does for a `state_dict`.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dtrain.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor

FORMAT_VERSION = 3
_FACTS_BEFORE_3 = {"the graph (--topology)": "topology", "the data's hash": "data", "a plug-in": "plugin"}


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, newer than {FORMAT_VERSION}: upgrade dtrain")


def upgraded_model(fields: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The fields of a `model.npz`, or of a pickled model."""
    fields = dict(fields)
    if version < 2:
        fields["link"] = "log" if fields["loss"] == "poisson" else "identity"
    if version < 3:
        fields["has_probabilities"] = fields["loss"] in ("logistic", "softmax")
    return fields


def upgraded_facts(facts: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The facts of a checkpoint, which a resumed run must share."""
    facts = dict(facts)
    if version < 3:  # they were keyed by flags and phrases
        facts = {_FACTS_BEFORE_3.get(key, key.removeprefix("--").replace("-", "_")): facts[key] for key in facts}
    if version < 2:  # no solver centred; curvature ADMM takes that up, since its links start anew anyway
        facts |= {"delay": 0, "survive": False, "center": facts["solver"] == "curvature-admm"}
    if version < 3 and facts["model"] == "cnn":  # it had no effect, and another default
        del facts["center"]
    elif version < 3:
        facts["center_columns"] = "dense" if facts["center"] else None
    return facts


def upgraded_state(
    state: Mapping[str, "Tensor"], version: int, solver: str, edges: int, centred: Callable[["Tensor"], "Tensor"]
) -> dict[str, "Tensor"]:
    """The state of a checkpoint, for a rank with so many `edges`. `centred` gives weights in the run's coordinates."""
    state = dict(state)
    if version < 3:
        state = _estimated_traffic(state, edges) | state
    if version < 2 and solver == "curvature-admm":
        weight = centred(state["parameter.weight"])
        state |= {"parameter.weight": weight, "solution": weight.flatten(1)}
    if version < 3 and "set.entries" in state:
        # Only the next renewal was stored: 5 rounds after the last one, or a quarter more.
        due = int(state["set.renewal"])
        last = next(round for round in range(due + 1) if round + max(5, round // 4) >= due)
        state["set.renewed"] = state["set.renewal"].new_tensor(last)
    return state


def _estimated_traffic(state: Mapping[str, "Tensor"], edges: int) -> dict[str, "Tensor"]:
    """For a state that has no counts of it: one exchange per round, and the same bytes on every edge."""
    sent = state["bytes_sent"]
    return {
        "traffic.exchanges": state["rounds"],
        "traffic.on_each": sent // max(edges, 1),
        "traffic.by_edge": sent.new_zeros(edges),
    }
