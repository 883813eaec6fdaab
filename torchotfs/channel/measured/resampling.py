"""Recorded channel state on even steps, without its faults."""

import math
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices
from torchotfs.inference.interpolation import interpolated

ON_TIME = 1e-3
"""Steps by which a snapshot may be off, and count as on time."""

MOST_EMPTY = 4
"""Steps that are laid out for each snapshot at most. Those before a longer pause are not read."""


def as_timestamps(timestamps: Any, values: Tensor) -> Tensor:
    """As float64 ``[S]``, if they rise and there is one for each snapshot of ``values``."""
    times = checks.as_real("timestamps", timestamps).detach().to(values.device, torch.float64)
    if times.shape != values.shape[-2:-1]:
        raise ValueError(
            f"timestamps must be one for each of {values.shape[-2]} snapshots, "
            f"got the shape {list(times.shape)}"
        )
    if len(back := (times.diff() <= 0).nonzero()):
        raise ValueError(f"timestamps must rise, but that of snapshot {int(back[0]) + 1} does not")
    return times


def usual_step(timestamps: Tensor) -> float:
    """The time between two snapshots, if none is dropped and each is on time."""
    gaps = timestamps.diff()
    steps = (gaps / gaps.median()).round()
    near = steps <= MOST_EMPTY  # A long pause holds no known number of steps.
    return float(gaps[near].sum() / steps[near].sum())


def on_even_steps(
    values: Tensor, lost: Tensor, places: Tensor | None = None, fill: bool = True
) -> Tensor:
    """One item's ``values`` ``[A, S, C]`` on whole steps, up to that of its last snapshot.

    Args:
        values: Null subcarriers are zero, and stay so.
        lost: What is to be drawn from the snapshots around it. It broadcasts to ``values``.
        places: The snapshots' times in steps, float64 ``[S]``. By default they are even.
        fill: If false, what is lost or dropped is zero instead.
    """
    (antennas, count, _), device = values.shape, values.device
    series, lost = (x.transpose(0, 1).flatten(1) for x in (values, lost.expand(values.shape)))
    times = indices(range(count), device, torch.float64) if places is None else places
    times, series, whole = times - times[-1].round(), series * ~lost, ~lost.any(-1)
    if not whole.any():
        raise ValueError("no snapshot of the response is whole: each has a missed or wrong entry")
    span = min(math.floor(0.5 - float(times[0])), MOST_EMPTY * count)
    steps = indices(range(-span, 1), device, torch.float64)
    nearest = torch.bucketize(steps, (times[1:] + times[:-1]) / 2)
    offset = (times[nearest] - steps).abs()
    known = ~lost[nearest] & (offset <= 0.5).unsqueeze(-1)
    late = (offset > ON_TIME) & known.any(-1)
    (open_steps,) = (late | ~known.all(-1) & fill).nonzero(as_tuple=True)
    result, source = series[nearest] * known, nearest[open_steps]
    if len(open_steps):
        wanted = torch.cat([steps[open_steps], times[source]])
        there, here = interpolated(series[whole], times[whole], wanted).chunk(2)
        # A late snapshot keeps its own noise, and all else that the interpolation leaves out.
        moved = there + (series[source] - here) * known[open_steps]
        result = result.index_copy(0, open_steps, moved if fill else moved * known[open_steps])
    return result.unflatten(1, (antennas, -1)).transpose(0, 1)
