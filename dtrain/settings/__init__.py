"""What a user can ask for: the configuration, recipes, and the table of solvers, losses and penalties."""
