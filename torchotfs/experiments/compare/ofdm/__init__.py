"""Zak-OTFS beside CP-OFDM: on the scenario's grid, and as a map on which both are tuned."""

from torchotfs.experiments.compare.ofdm.plain import (
    OFDM_METHODS,
    Ofdm,
    OfdmScheme,
    OfdmTuner,
    check_for_ofdm,
    ofdm_choices,
)

__all__ = ["OFDM_METHODS", "Ofdm", "OfdmScheme", "OfdmTuner", "check_for_ofdm", "ofdm_choices"]
