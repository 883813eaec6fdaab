"""Training a predictor from a recipe."""
