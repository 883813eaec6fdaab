"""Trained predictors."""
