"""The kinds of problem that the training loop runs."""

import networkx as nx

from dtrain.network.gloo import Group, transport_of
from dtrain.problems.columns import ColumnSplit
from dtrain.problems.dataset import Dataset
from dtrain.problems.neural import Neural
from dtrain.problems.task import Task
from dtrain.problems.wide import WideSplit
from dtrain.settings.config import Config

_KINDS: dict[str, type[Task]] = {"rows": WideSplit, "columns": ColumnSplit, "network": Neural}


def build_task(config: Config, graph: nx.Graph, dataset: Dataset, group: Group = "local") -> Task:
    return _KINDS[config.problem](config, graph, dataset, transport_of(group))
