"""What prediction is good for."""
