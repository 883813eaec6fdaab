"""Where the channels of a run come from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch

from torchotfs._support import draws
from torchotfs._support.text import suggest
from torchotfs.channel.drive import Drive
from torchotfs.channel.effective import Channel
from torchotfs.channel.paths import Paths
from torchotfs.channel.profiles import ETU, VEH_A, Profile
from torchotfs.files.channels import SAMPLES, load_channel
from torchotfs.waveform.grid import Grid

PROFILES = {"veh_a": VEH_A, "etu": ETU}
MAX_DOPPLER, DELAY_SPREAD = 1e3, 100e-9
"""The defaults, in Hz and seconds."""

TDL_NAMES = tuple(f"tdl_{model}" for model in "abcde")


@dataclass(frozen=True)
class ChannelSource:
    """Channels of unit mean power, and the spreads that frames are designed for.

    Attributes:
        draw: The channel of each trial. A file's channels take turns.
        max_delay: Sets the pilot's guard, in seconds.
        max_doppler: Sets the Doppler taps that are read, in Hz.
        carrier_frequency: With which the paths move.
        moving: Whether they do, with a carrier or by their Doppler rates alone.
        drives: How many there are, if the channels are drives.
    """

    draw: Callable[[draws.TrialSeeds], Channel]
    max_delay: float
    max_doppler: float
    carrier_frequency: float | None
    moving: bool
    drives: int = 0


def open_source(
    name: str,
    max_doppler: float,
    max_delay: float | None,
    delay_spread: float,
    carrier_frequency: float | None,
) -> ChannelSource:
    """A built-in profile, a sample drive, or a file of any kind."""
    if delay_spread != DELAY_SPREAD and name not in TDL_NAMES:
        raise ValueError(f"delay_spread scales a TDL profile, but the channel is {name}")
    found = open_channel(name, delay_spread)
    if isinstance(found, Profile):
        profile = found if max_delay is None else found.stretched(max_delay)
        draw = partial(_from_profile, profile, max_doppler, carrier_frequency)
        moving = carrier_frequency is not None
        return ChannelSource(draw, profile.max_delay, max_doppler, carrier_frequency, moving)
    if max_delay is not None or max_doppler != MAX_DOPPLER:
        raise ValueError(f"max_delay and max_doppler shape a profile, but {name} holds given paths")

    paths, kept = (found.paths, 2) if isinstance(found, Drive) else (found, 1)
    paths = paths.map(lambda x: x.reshape(-1, *x.shape[-kept:]))
    paths = replace(paths, carrier_frequency=carrier_frequency or paths.carrier_frequency)
    present = paths.gain != 0
    if not present.any():
        raise ValueError(f"{name} holds no path: every gain is zero")
    channels = replace(found, paths=paths) if isinstance(found, Drive) else paths
    return ChannelSource(
        partial(_in_turn, channels.normalized().to(torch.complex64)),
        max(float(paths.delay[present].max()), VEH_A.max_delay),
        float(paths.doppler[present].abs().max()),
        paths.carrier_frequency,
        channels.moving,
        len(paths.gain) if isinstance(found, Drive) else 0,
    )


def frames_in(drive: Drive, grid: Grid) -> int:
    """How many frames begin during a drive."""
    return math.ceil(drive.num_steps * drive.step / grid.frame_duration * (1 - 1e-6))


def somewhere_along(
    drive: Drive, grid: Grid, before: int, after: int, source: draws.Source
) -> Drive:
    """``drive`` with frame 0 at a random step that leaves room for so many frames either side."""
    steps_per_frame = grid.frame_duration / drive.step
    first = math.ceil(before * steps_per_frame * (1 - 1e-7))
    count = drive.num_steps - math.floor(after * steps_per_frame * (1 + 1e-6)) - first
    if count < 1:
        raise ValueError(
            f"the drive lasts {frames_in(drive, grid)} frames, too few for training frames and "
            f"targets from n = {-before} to n = {after}"
        )
    # A fraction, not a whole number, keeps runs with other targets at about the same places.
    return drive.starting_at(first + (draws.uniform(source, drive.batch_shape) * count).long())


def open_channel(name: str, delay_spread: float = DELAY_SPREAD) -> Profile | Channel:
    """What a recipe's ``channel`` names."""
    if name in TDL_NAMES:
        return Profile.tdl(name[-1], delay_spread)
    if name in PROFILES:
        return PROFILES[name]
    if not (Path(name).suffix or Path(name).is_file() or name in SAMPLES):
        known = [*PROFILES, *TDL_NAMES, *SAMPLES]
        raise ValueError(f"channel {name!r} is neither a file nor built in; {suggest(name, known)}")
    return load_channel(name)


def _from_profile(
    profile: Profile, max_doppler: float, carrier_frequency: float | None, seeds: draws.TrialSeeds
) -> Paths:
    source = draws.fork(seeds, "channel")
    return profile.draw(
        len(seeds), max_doppler, generator=source, carrier_frequency=carrier_frequency
    )


def _in_turn(channels: Channel, seeds: draws.TrialSeeds) -> Channel:
    return channels[[trial % len(channels.gain) for trial in seeds.trials]]
