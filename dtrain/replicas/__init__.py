"""Copies of an ordinary module that run as one block of agents, and the mean of the agents' models."""

from dtrain.replicas.mean import mean_model
from dtrain.replicas.stacked import Replicas

__all__ = ["Replicas", "mean_model"]

Replicas.__module__ = __name__  # Stored pickles have this name, which `safe_globals` must find.
