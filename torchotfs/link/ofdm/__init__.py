"""CP-OFDM, the baseline."""
