"""The parts of proximal Newton: what the agents sum, and the subproblem and the line search at the root."""
