"""A link that follows a moving channel."""
