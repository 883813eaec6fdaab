"""Whole chains, from bits to bits."""
