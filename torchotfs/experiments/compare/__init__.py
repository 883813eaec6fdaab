"""Questions that compare methods, channels and receivers."""
