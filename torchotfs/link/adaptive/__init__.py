"""Frames whose MCS, and pilot, follow what is known of their channel."""
