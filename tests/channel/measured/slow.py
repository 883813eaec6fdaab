"""Five slow paths at an SNR of 30 dB."""

import math

import torch

from tests.helpers import randn

TIMES, AHEAD = torch.arange(64.0, dtype=torch.float64), [1, 4]


def paths_at(times, items=2, antennas=2, subcarriers=24):
    """Channel state ``[items, antennas, times, subcarriers]`` of unit power."""
    doppler, delay = (randn(2, items, 5, 1, seed=1).angle() / math.pi).unbind()
    in_time = torch.exp(2j * math.pi * 0.03 * doppler * times)
    in_band = torch.exp(-2j * math.pi * 0.08 * (1 + delay) * torch.arange(subcarriers))
    return torch.einsum("bap,bps,bpc->basc", randn(items, antennas, 5), in_time, in_band) / 5**0.5


def recorded(times=TIMES, snr_db=30, **shape):
    clean = paths_at(times, **shape)
    return clean + randn(*clean.shape, seed=2) * 10 ** (-snr_db / 20)


FUTURE = paths_at(63.0 + torch.tensor(AHEAD))
