"""The grid, pulses, Zak transform, modulator and frame layouts."""
