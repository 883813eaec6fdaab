"""Where the channels of a run come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from torchotfs._support.draws import TrialSeeds
from torchotfs._support.shipped import suggest
from torchotfs.channel.paths import Paths
from torchotfs.channel.profiles import ETU, VEH_A, Profile
from torchotfs.files.channels import load_paths

PROFILES = {"veh_a": VEH_A, "etu": ETU}


@dataclass(frozen=True)
class ChannelSource:
    """Channels of unit mean power, and the spreads that frames are designed for.

    Attributes:
        draw: The channel of each trial.
        max_delay: Sets the pilot's guard, in seconds.
        max_doppler: Sets the Doppler taps that are read, in Hz.
    """

    draw: Callable[[TrialSeeds], Paths]
    max_delay: float
    max_doppler: float
    carrier_frequency: float | None
    drives: int = 0


def open_source(
    name: str, max_doppler: float, max_delay: float | None, carrier_frequency: float | None
) -> ChannelSource:
    """A built-in profile, or a file."""
    if name in PROFILES:
        profile = PROFILES[name] if max_delay is None else PROFILES[name].stretched(max_delay)
        draw = partial(_from_profile, profile, max_doppler, carrier_frequency)
        return ChannelSource(draw, profile.max_delay, max_doppler, carrier_frequency)
    if not Path(name).suffix and not Path(name).exists():
        raise ValueError(
            f"channel {name} is neither a file nor a profile; {suggest(name, PROFILES)}"
        )
    paths = load_paths(name)
    flat = {key: x.reshape(-1, x.shape[-1]) for key, x in paths.arrays().items()}
    paths = replace(paths, **flat).normalized().to(torch.complex64)  # type: ignore[arg-type]
    present = paths.gain != 0
    if not present.any():
        raise ValueError(f"{name} holds no path: every gain is zero")
    return ChannelSource(
        partial(_in_turn, paths),
        max(float(paths.delay[present].max()), VEH_A.max_delay),
        float(paths.doppler[present].abs().max()),
        paths.carrier_frequency,
    )


def _from_profile(
    profile: Profile, max_doppler: float, carrier_frequency: float | None, seeds: TrialSeeds
) -> Paths:
    return profile.draw(
        len(seeds), max_doppler, generator=seeds, carrier_frequency=carrier_frequency
    )


def _in_turn(paths: Paths, seeds: TrialSeeds) -> Paths:
    return paths[[trial % len(paths.gain) for trial in seeds.trials]]


def holds_paths(name: str) -> bool:
    """Whether ``name`` is a file of given paths, as opposed to a profile to draw from."""
    return name not in PROFILES
