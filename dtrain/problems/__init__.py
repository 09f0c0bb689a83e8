"""From settings and data to a task that the loop can run, its pooled optimum, and its model."""
