"""Finding the paths: where the next one lies, how many there are, and when to start again."""
