"""Rows dealt to agents, or to a file for each site."""
