"""Equalisers, and the solvers behind them."""
