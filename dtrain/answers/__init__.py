"""What a user gets from a fit: the stored model, its test metrics, its coefficients and their standard errors."""
