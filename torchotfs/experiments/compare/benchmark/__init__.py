"""The fixed suite on which any predictor is held against the others."""
