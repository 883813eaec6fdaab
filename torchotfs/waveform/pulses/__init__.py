"""Delay-Doppler pulses."""
