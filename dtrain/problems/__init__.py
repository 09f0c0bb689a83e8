"""From settings and data to a problem, its pooled optimum, and a fit that the loop can run."""
