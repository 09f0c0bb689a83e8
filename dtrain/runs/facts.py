"""The facts that the ranks of a job, or a resumed run and its checkpoints, must share. Their keys are stored."""

from collections.abc import Mapping
from typing import Any

import networkx as nx

from dtrain.network.agreement import fingerprint
from dtrain.network.graphs import ONE_PEER
from dtrain.network.launcher import job_size
from dtrain.network.transport import Transport
from dtrain.problems.dataset import Dataset
from dtrain.problems.objective import structure_facts
from dtrain.settings.config import Config, flag
from dtrain.settings.fields import Group

Facts = dict[str, Any]
"""By a setting's name. For one that names a file, the value describes the content."""

_FILES = ("topology", "lasso_matrix", "groups")  # their paths may differ between hosts; their content may not
_PHRASES = {"topology": "the graph (--topology)", "data": "the data's hash", "plugin": "a plug-in"}


def phrased(facts: Mapping[str, Any]) -> dict[str, Any]:
    """With the keys as a message names them."""
    return {_PHRASES.get(key) or flag(key): value for key, value in facts.items()}


def settings_facts(config: Config, *groups: Group) -> Facts:
    return {key: value for key, value in config.part(*groups).items() if key not in _FILES}


def graph_facts(graph: nx.Graph) -> Facts:
    links = sorted(map(sorted, graph.edges))
    turns = ", in turns" if ONE_PEER in graph.graph else ""
    return {"topology": f"{len(graph)} agents, {len(links)} links{turns}, hash {fingerprint(links)}"}


def file_facts(config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> Facts:
    """What this rank has read."""
    structure = structure_facts(config, dataset.schema.width, transport.share(len(graph)))
    return graph_facts(graph) | structure | {"data": dataset.digest}


def checkpoint_facts(config: Config, of_files: Facts) -> Facts:
    """What a resumed run must share with its checkpoints."""
    facts = settings_facts(config, Group.OBJECTIVE, Group.NETWORK, Group.SOLVER) | of_files
    del facts["inner_cap"]  # the warning about the cap says to raise it
    return facts | {"plugin": bool(config.plugins), "survive": bool(config.survive) and job_size() > 1}
