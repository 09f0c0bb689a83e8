"""The kinds of problem that the training loop runs."""

import networkx as nx

from dtrain.problems.columns import ColumnSplit
from dtrain.problems.dataset import Dataset
from dtrain.problems.neural import Neural
from dtrain.problems.rows import RowSplit
from dtrain.problems.task import Task
from dtrain.settings.config import Config


def build_task(config: Config, graph: nx.Graph, dataset: Dataset) -> Task:
    kind = Neural if config.model == "cnn" else ColumnSplit if config.partition == "features" else RowSplit
    return kind(config, graph, dataset)
