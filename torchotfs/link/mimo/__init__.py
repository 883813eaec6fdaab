"""The link with several antennas."""
