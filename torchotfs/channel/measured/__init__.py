"""What real receivers do to a measurement, found and undone."""
