"""Where data and pilots sit in a frame."""
