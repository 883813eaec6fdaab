"""The times of a file's snapshots."""

import math
import re
import warnings

import numpy as np
import torch
from torch import Tensor

from torchotfs.channel.measured.resampling import ON_TIME, as_timestamps, usual_step
from torchotfs.files.formats.variables import Read, Variables

TIMES = "timestamps"

NEAR = re.compile(r"(?i)time|stamp|epoch|(^|_)(t|ts|tsf|t_?vec)($|_)")
"""Names of arrays that may hold them too."""

LONGEST_STEP = 10.0
"""Seconds between snapshots beyond which their times more likely have another unit."""


def nearest(variables: Variables, array: str, name: str) -> str | None:
    """The variable ``name`` that comes first on the way from ``array`` to the top of the file."""
    steps = array.split("/")
    places = ("/".join([*steps[:depth], name]) for depth in range(len(steps), -1, -1))
    return next((place for place in places if place in variables), None)


def _is_per_snapshot(variables: Variables, name: str, count: int) -> bool:
    shape, dtype, _ = variables[name]
    return (
        dtype is not None and dtype.kind == "f" and math.prod(shape) == count == max(shape or [1])
    )


def _elapsed(read: Read, name: str) -> tuple[float, np.ndarray]:
    """The first time, and all times since then. A double would round an epoch in nanoseconds."""
    times = np.ravel(read([name])[name].values)  # type: ignore[arg-type]
    times = times.astype("i8" if times.dtype.kind in "iu" else "f8")
    return float(times[0]), (times - times[0]).astype("f8")


def _warn_of_near_names(variables: Variables, read: Read, count: int) -> None:
    for name in variables:
        if NEAR.search(name.rpartition("/")[2]) and _is_per_snapshot(variables, name, count):
            times = _elapsed(read, name)[1]
            even = np.linspace(0, times[-1], count)
            if not np.abs(times - even).max() <= ON_TIME * abs(times[-1]) / count:
                warnings.warn(
                    f"the array {name!r} is ignored, and the snapshots are taken as evenly spaced; "
                    f"if it holds their times, name it {TIMES} and keep it beside the response",
                    stacklevel=2,
                )
                return


def _seconds_per_unit(first: float, usual: float, step: float | None) -> float:
    """From the ``step``, or else from the size of a time since 1970."""
    if step is None:
        scale = next((1e-3**k for k in (1, 2, 3) if 1e9 <= first / 1e3**k < 4e9), 1.0)
        if usual * scale > LONGEST_STEP:
            warnings.warn(
                f"its timestamps are read as {usual * scale:g} s apart; if they have another unit, "
                "give step= or --step",
                stacklevel=2,
            )
        return scale
    scale = 1e3 ** round(math.log(step / usual, 1000))
    if 2 / 3 < usual * scale / step < 3 / 2:
        return scale
    warnings.warn(
        f"its timestamps are about {usual:g} apart, and its step is {step:g} s; "
        "the timestamps are scaled to that step",
        stacklevel=2,
    )
    return step / usual


def read_times(
    variables: Variables, read: Read, array: str, count: int, step: float | None
) -> Tensor | None:
    """Seconds since the first of ``count`` snapshots, if the file has usable ones.

    Args:
        variables: What the file lists.
        read: Gives the values of some of them.
        array: The name of the response.
        count: Its snapshots.
        step: Seconds between them, if known.
    """
    if (name := nearest(variables, array, TIMES)) is None:
        _warn_of_near_names(variables, read, count)
        return None
    try:
        if not _is_per_snapshot(variables, name, count):
            raise ValueError(f"it must be a vector of {count} real numbers, one for each snapshot")
        first, elapsed = _elapsed(read, name)
        times = as_timestamps(torch.from_numpy(elapsed), torch.empty(count, 0))
    except ValueError as fault:
        warnings.warn(f"the array {TIMES!r} is ignored: {fault}", stacklevel=2)
        return None
    return times * _seconds_per_unit(first, usual_step(times), step) if count > 1 else None
