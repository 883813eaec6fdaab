"""The fit of physical paths."""
