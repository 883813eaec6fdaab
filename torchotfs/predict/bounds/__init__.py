"""What no predictor can beat."""
