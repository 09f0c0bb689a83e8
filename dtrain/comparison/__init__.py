"""Plans, tables and plots over several runs."""
