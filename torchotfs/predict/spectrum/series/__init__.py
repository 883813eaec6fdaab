"""SpectrumFit without a grid: independent series, each with a spectrum of its own."""
