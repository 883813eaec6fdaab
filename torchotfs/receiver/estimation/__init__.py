"""Taps and noise from pilots and from decoded data."""
