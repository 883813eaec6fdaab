"""What the estimates say of Doppler: its extent, the spectra, and a line of sight."""
