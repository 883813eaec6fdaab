"""Channel estimation and equalisers."""
