"""Bayesian inference for linear Gaussian models. It knows nothing of radios."""
