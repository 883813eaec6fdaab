"""Differentiable Zak-OTFS links in PyTorch."""
