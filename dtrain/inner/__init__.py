"""Iterative solvers for the subproblems of a round, and how exactly they are solved."""
