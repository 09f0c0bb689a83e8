"""A linear model on rows that are spread over the agents."""
