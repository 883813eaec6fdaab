"""One file per question that a recipe can ask."""
