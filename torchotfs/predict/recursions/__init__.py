"""The classical baselines that give each delay tap a recursion of its own."""
