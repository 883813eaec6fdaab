"""Equalising at the transmitter."""
