"""How a solver meets torch: the optimizer protocol, and the parameters as one matrix."""
