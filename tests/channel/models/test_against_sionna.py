"""Correlations of TDL and CDL, against those of Sionna's own generators.

Run as a script, this prints the table in docs/channels.md from more draws.
"""

import math

import pytest
import torch

from torchotfs import Profile
from torchotfs._support import sionna
from torchotfs.channel.models.clusters import CDL

CARRIER, SPREAD, DOPPLER, DIRECTION = 3.5e9, 300e-9, 300.0, 1.0
SPEED = DOPPLER * 299_792_458 / CARRIER
LAGS, RATE = 12, 8 * DOPPLER
FREQUENCIES = torch.arange(12) * 0.25 / SPREAD
BATCH = 100


def correlations(taps, delay):
    """Of taps [B, R, T, P, times] at delay [P] with the first time, frequency and antennas.

    Taps are uncorrelated, so products of two different ones are left out: they only add noise.
    """
    first = taps[:, 0, 0, :, 0].conj()
    across = (taps[..., 0] * first[:, None, None]).mean(0)
    return {
        "time": (taps[:, 0, 0] * first[..., None]).mean(0).sum(0),
        "frequency": (across[0, 0] * (-2j * math.pi * FREQUENCIES[:, None] * delay).exp()).sum(-1),
        "antennas": across.sum(-1),
    }


def our_taps(model, seed):
    if isinstance(model, CDL):
        paths = model.draw(BATCH, DOPPLER, seed=seed, receivers=3, transmitters=3)
    else:
        paths = model.draw((BATCH, 1, 1), DOPPLER, seed=seed)
    delay, tap = paths.delay[0, 0, 0].unique(return_inverse=True)
    turns = (2j * math.pi * paths.doppler[:, :1, :1, :, None] * torch.arange(LAGS) / RATE).exp()
    rays = paths.gain[..., None] * turns.to(torch.complex64)
    return rays.new_zeros(*paths.batch_shape, len(delay), LAGS).index_add(3, tap, rays), delay


def sionnas_taps(model, seed):
    sionna.phy().config.torch_rng("cpu").manual_seed(seed)
    taps, delay = model(BATCH, LAGS, RATE)
    return taps[:, 0, :, 0], delay[0, 0, 0]


def models(kind, letter):
    parts = sionna.phy().channel.tr38901
    if kind == "TDL":
        theirs = parts.TDL(letter, SPREAD, CARRIER, min_speed=SPEED, max_speed=SPEED, device="cpu")
        return Profile.tdl(letter, SPREAD), theirs
    row = parts.AntennaArray(1, 3, "single", "V", "omni", CARRIER, device="cpu")
    velocity = SPEED * torch.tensor([math.cos(DIRECTION), math.sin(DIRECTION), 0])
    moving = {"ut_orientation": torch.zeros(3), "ut_velocity": velocity, "device": "cpu"}
    return CDL(letter, SPREAD, DIRECTION), parts.CDL(letter, SPREAD, CARRIER, row, row, **moving)


def differences(kind, letter, batches):
    ours, theirs = (
        [correlations(*taps(model, seed)) for seed in range(batches)]
        for taps, model in zip((our_taps, sionnas_taps), models(kind, letter), strict=True)
    )
    return {
        name: float(sum(a[name] - b[name] for a, b in zip(ours, theirs, strict=True)).abs().max())
        / batches
        for name in ours[0]
        if kind == "CDL" or name != "antennas"
    }


@pytest.mark.parametrize("letter", "ABCDE")
@pytest.mark.parametrize("kind", ["TDL", "CDL"])
def test_correlations_are_those_of_sionnas_generator(kind, letter):
    # Two sets of 600 draws differ by a standard error of up to 0.024.
    assert max(differences(kind, letter, 6).values()) < 0.07


if __name__ == "__main__":
    for kind in ("TDL", "CDL"):
        for letter in "ABCDE":
            found = differences(kind, letter, 100)
            print(f"{kind}-{letter}", *(f"{name} {value:.3f}" for name, value in found.items()))
