"""LDPC decoders."""
