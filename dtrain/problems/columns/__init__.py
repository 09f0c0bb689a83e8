"""A linear model whose columns are spread over the agents.

It is the coupled problem `sum_i A_i w_i - z = 0`. Agent 0 holds the labels, and with them the
intercept and the scores `z`: its variable is `(w_0, b, z)`.
"""
