"""Where the channels of a run come from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.arrays import between_arrays
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.offsets import extremes, synchronise
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.profiles import VEH_A, Profile
from torchotfs.channel.models.responses import Response, mended
from torchotfs.channel.models.uma import UMa
from torchotfs.harness.scenarios import hold_out
from torchotfs.harness.scenarios.channel_keys import ChannelKeys, Model
from torchotfs.harness.scenarios.models import Flat, UsersModel
from torchotfs.waveform.grid import Grid


@dataclass(frozen=True)
class ChannelSource:
    """Channels of unit mean power, and the spreads that frames are designed for.

    Attributes:
        draw: The channel of each trial. A file's channels take turns.
        max_delay: Sets the pilot's guard, in seconds.
        max_doppler: Sets the Doppler taps that are read, in Hz.
        carrier_frequency: With which the paths move.
        moving: Whether they do, with a carrier or by their Doppler rates alone.
        heading: One line that says what the channels are.
        drives: How many there are, if the channels are drives or links of a response.
        model: The built-in kind that they are drawn from, which only a bound may see.
        by_time: Whether tuning and test trials keep to their own stretches of time.
    """

    draw: Callable[[draws.TrialSeeds], Channel]
    max_delay: float
    max_doppler: float
    carrier_frequency: float | None
    moving: bool
    heading: str
    drives: int = 0
    model: Model | None = None
    by_time: bool = False


def open_source(
    keys: ChannelKeys, grid: Grid, room: tuple[int, int] | None = None
) -> ChannelSource:
    """A built-in model, a sample drive, or a file of any kind.

    With the frames that a trial needs before and after frame 0, ``room``, a file's tuning and
    test trials are held apart where it has enough.
    """
    if isinstance(keys.opened, Channel):
        return _given(keys, keys.opened, grid, room)
    return drawn_source(keys)


def drawn_source(keys: ChannelKeys) -> ChannelSource:
    """A model's channels, which depend on no grid and need no hold-out."""
    if isinstance(keys.opened, Flat | UsersModel):
        return _other(keys, keys.opened)
    assert isinstance(keys.opened, Model)
    return _drawn(keys, keys.opened)


def _other(keys: ChannelKeys, model: Flat | UsersModel) -> ChannelSource:
    if isinstance(model, Flat):
        doppler, what = 0.0, f"one still path of {'Rayleigh' if model.fading else 'unit'} gain"
    else:
        doppler, what = keys.doppler, f"a user's model, Dopplers up to {keys.doppler:.5g} Hz"
    draw = partial(_from_other, model, doppler, keys.carrier_frequency, keys.antennas)
    first = draw(draws.TrialSeeds(0, (0,)))
    heading = f"{keys.channel}: {what}"
    return ChannelSource(
        draw, model.max_delay, doppler, first.carrier_frequency, first.moving, heading
    )


def _drawn(keys: ChannelKeys, model: Model) -> ChannelSource:
    note = f"; TR 38.901 V{model.version}" if isinstance(model, UMa) else ""
    if isinstance(model, Profile) and (first := min(model.delay)) and keys.synchronise:
        model = replace(model, delay=[delay - first for delay in model.delay])
        note = f"; synchronisation takes out a delay of {first * 1e6:.4g} µs"
    if keys.max_delay is not None:
        model = model.stretched(keys.max_delay)  # type: ignore[union-attr]
    doppler, carrier = keys.doppler, keys.carrier_frequency
    rays = f"{model.rays} ray{'s' * (model.rays > 1)}"
    part = "tap" if isinstance(model, Profile) else "cluster"
    return ChannelSource(
        partial(_from_model, model, doppler, carrier, keys.antennas),
        model.max_delay,
        doppler,
        carrier,
        carrier is not None,
        f"{keys.channel}: {rays} per {part}, Dopplers up to {doppler:.5g} Hz{note}",
        model=model,
    )


def _given(
    keys: ChannelKeys, found: Channel, grid: Grid, room: tuple[int, int] | None
) -> ChannelSource:
    if not found.gain.any():
        raise ValueError(f"{keys.channel} holds no path: every gain is zero")
    carrier = keys.carrier_frequency or found.carrier_frequency
    channels, what = _listed(found, carrier)
    heading = f"{keys.channel}: {what}{keys.align_note if isinstance(found, Response) else ''}"
    if keys.synchronise:
        channels, delay, doppler = synchronise(channels, grid)
        heading += (
            f"; synchronisation takes out a delay of {_range(delay * 1e6)} µs"
            f" and a Doppler of {_range(doppler)} Hz"
        )
    channels = channels.normalized().to(torch.complex64)
    delays, dopplers = extremes(channels, grid)
    count = len(channels.gain)
    # The links of a response are antennas at one place, which only time can hold apart.
    by_item = room is not None and count >= hold_out.ENOUGH and not isinstance(channels, Response)
    if by_item:
        held, count = count // hold_out.SHARE, count - count // hold_out.SHARE
        heading += f"; any tuning uses {held} of them, and tests the other {count}"
    elif room is not None:
        heading += hold_out.note_on_time(channels, grid, room)
    return ChannelSource(
        partial(_in_turn, channels, keys.antennas, by_item),
        max(float(delays.max()), VEH_A.max_delay),
        float(dopplers.abs().max()),
        carrier,
        channels.moving,
        heading,
        0 if isinstance(channels, Paths) else count,
        by_time=room is not None and not by_item,
    )


def _listed(found: Channel, carrier: float | None) -> tuple[Channel, str]:
    """A file's channels in one batch dimension, and a few words on them."""
    count = found.batch_shape.numel()
    if isinstance(found, Response):
        found = mended(found)
        values = found.values.reshape(count, *found.values.shape[-2:])
        return replace(found, values=values), f"{count} recorded link{'s' * (count > 1)}, replayed"
    paths = found.paths if isinstance(found, Drive) else found
    paths = paths.map(lambda x: x.reshape(count, *x.shape[len(found.batch_shape) :]))
    paths = replace(paths, carrier_frequency=carrier)
    what = f"{count} {'drive' if isinstance(found, Drive) else 'position'}{'s' * (count > 1)}"
    what += f" of up to {int((paths.gain != 0).sum(-1).max())} given rays"
    return replace(found, paths=paths) if isinstance(found, Drive) else paths, what


def _range(values: Tensor) -> str:
    return " to ".join(dict.fromkeys(f"{float(x):.5g}" for x in values.aminmax()))


def frames_in(drive: Drive | Response, grid: Grid) -> int:
    """How many frames begin during a drive, or are centred within a response."""
    assert drive.step is not None
    if isinstance(drive, Response):
        return math.floor((drive.num_steps - 1) * drive.step / grid.frame_duration + 1e-6) + 1
    return math.ceil(drive.num_steps * drive.step / grid.frame_duration * (1 - 1e-6))


def somewhere_along(
    drive: Drive | Response,
    grid: Grid,
    before: int,
    after: int,
    source: draws.Source,
    by_time: bool = False,
) -> Drive | Response:
    """``drive`` with frame 0 at a random step that leaves room for so many frames either side."""
    (first, last), steps = hold_out.margins(drive, grid, before, after), range(drive.num_steps)
    if by_time:
        steps = hold_out.steps_for(source, drive.num_steps, first + last + 1)
    first, count = steps.start + first, len(steps) - last - first
    if count < 1:
        raise ValueError(
            f"the {type(drive).__name__.lower()} lasts {frames_in(drive, grid)} frames, too few "
            f"for training frames and targets from n = {-before} to n = {after}"
        )
    # A fraction, not a whole number, keeps runs with other targets at about the same places.
    return drive.starting_at(first + (draws.uniform(source, drive.batch_shape) * count).long())


def _from_model(
    model: Model,
    max_doppler: float,
    carrier_frequency: float | None,
    antennas: int,
    seeds: draws.TrialSeeds,
) -> Paths:
    source = draws.fork(seeds, "channel")
    draw = partial(
        model.draw, len(seeds), max_doppler, generator=source, carrier_frequency=carrier_frequency
    )
    if isinstance(model, Profile) or antennas == 1:
        return _at_random_angles(draw(), antennas, seeds)
    return draw(receivers=antennas, transmitters=antennas)


def _from_other(
    model: Flat | UsersModel,
    max_doppler: float,
    carrier: float | None,
    antennas: int,
    seeds: draws.TrialSeeds,
) -> Paths:
    paths = model.draw_trials(seeds, max_doppler)
    paths = replace(paths, carrier_frequency=carrier or paths.carrier_frequency)
    return _at_random_angles(paths, antennas, seeds)


def _in_turn(channels: Channel, antennas: int, apart: bool, seeds: draws.TrialSeeds) -> Channel:
    count = len(channels.gain)
    items = hold_out.items_for(seeds, count) if apart else range(count)
    chosen = channels[[items[trial % len(items)] for trial in seeds.trials]]
    return _at_random_angles(chosen, antennas, seeds) if isinstance(chosen, Paths) else chosen


def _at_random_angles(paths: Paths, antennas: int, seeds: draws.TrialSeeds) -> Paths:
    if antennas == 1:
        return paths
    turns = draws.uniform(draws.fork(seeds, "angles"), (*paths.gain.shape, 2))
    arrival, departure = (2 * math.pi * turns).unbind(-1)
    return between_arrays(paths, arrival, departure, antennas, antennas)
