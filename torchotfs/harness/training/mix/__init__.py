"""Training on a weighted mix of built-in channels and files."""
