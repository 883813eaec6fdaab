"""Channel predictors and their bounds."""
