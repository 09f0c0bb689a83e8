"""Graphs, the exchange between neighbours, and the faults of both."""
