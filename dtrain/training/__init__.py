"""From settings to a finished run: problems, the one training loop, its files and reports."""
