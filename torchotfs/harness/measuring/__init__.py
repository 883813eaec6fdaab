"""Probes and searches that several experiments share."""
