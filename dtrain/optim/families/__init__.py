"""The base classes of solvers that have much in common."""
