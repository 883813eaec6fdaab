"""Decisions across frames: the MCS, who is served, and when to send a pilot."""
