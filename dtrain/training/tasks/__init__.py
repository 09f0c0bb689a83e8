"""The kinds of problem that the training loop runs."""

import networkx as nx

from dtrain.training.config import Config
from dtrain.training.dataset import Dataset
from dtrain.training.tasks.base import Task
from dtrain.training.tasks.columns import ColumnSplit
from dtrain.training.tasks.neural import Neural
from dtrain.training.tasks.rows import RowSplit


def build_task(config: Config, graph: nx.Graph, dataset: Dataset) -> Task:
    kind = Neural if config.model == "cnn" else ColumnSplit if config.partition == "features" else RowSplit
    return kind(config, graph, dataset)
