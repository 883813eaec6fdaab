"""Paths, profiles, effective taps, twisted convolution and noise."""
