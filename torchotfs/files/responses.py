"""Files of channel state: snapshots by subcarriers, as measured or simulated."""

import difflib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchotfs._support import checks
from torchotfs.channel.models.responses import UNITS, Response
from torchotfs.files.arrays import FORMAT, Arrays, read_variables
from torchotfs.files.atomic import replacing
from torchotfs.files.formats.axes import FLAG, warn_of_odd_shape
from torchotfs.files.formats.layout import Layout
from torchotfs.files.formats.times import nearest, read_times
from torchotfs.files.formats.variables import Variables
from torchotfs.files.kinds import RESPONSE, read_kind
from torchotfs.files.limits import FileName, reading

SAME_UNIT = 1e-6
"""Relative difference within which a keyword agrees with a number stored in single precision."""


def _unit(unit: str, given: float | None, stored: float | None, names: Variables) -> float | None:
    flag = f"{unit}= or --{unit.replace('_', '-')}"
    if given is None and stored is None:
        leaves = {name.rpartition("/")[2].lower(): name for name in names}
        for near in difflib.get_close_matches(unit, leaves, 1, cutoff=0.8):
            message = f"the array {leaves[near]!r} is ignored; give {flag} if it is meant"
            warnings.warn(message, stacklevel=2)
    if given is None or stored is None:
        return stored if given is None else given
    if not math.isclose(checks.positive(unit, given), stored, rel_tol=SAME_UNIT):
        raise ValueError(f"its {unit} is {stored:.9g}, not {given:.9g}; leave out {flag}")
    return given


def _checked(name: str, values: np.ndarray) -> Response:
    if (infinite := np.isinf(values)).any():
        *_, snapshot, subcarrier = np.unravel_index(infinite.argmax(), values.shape)
        raise ValueError(
            f"{name} is infinite at snapshot {snapshot}, subcarrier {subcarrier} (from 0); "
            f"for another order give {FLAG}"
        )
    try:
        response = Response(torch.from_numpy(values))
    except ValueError as fault:
        raise ValueError(str(fault).replace("values", name, 1)) from None
    if not response.values.any():
        raise ValueError(f"{name} holds nothing but zeros")
    return response


def read_response(
    file: Path,
    arrays: Arrays,
    axes: str | Sequence[str] | None = None,
    array: str | None = None,
    **units: Any,
) -> Response:
    """The response in a file whose kind is known. Arguments are those of ``load_response``."""
    read = partial(read_variables, file, search=True)
    layout = Layout(read, axes, array, arrays.matlab)
    variables, names = layout.variables, layout.names
    stored = {unit: at for unit in UNITS if (at := nearest(variables, names[0], unit))}
    content = Arrays.of(read({*names, *stored.values()}), arrays.matlab)
    layout.settle(parts := [content.values[name] for name in names])
    values = layout.values(parts)
    if axes is None and layout.name != "response":
        warn_of_odd_shape(layout.name, values.shape)
    for unit in UNITS:
        value = content.scalar(stored[unit]) if unit in stored else None
        units[unit] = _unit(unit, units.get(unit), value, variables)
    response = replace(_checked(layout.name, values), **units)
    times = read_times(variables, read, names[0], response.num_steps, response.step)
    return response if times is None else replace(response, timestamps=times)


def load_response(
    path: FileName,
    *,
    step: float | None = None,
    subcarrier_spacing: float | None = None,
    carrier_frequency: float | None = None,
    axes: str | Sequence[str] | None = None,
    array: str | None = None,
) -> Response:
    """Channel state from an ``.npy``, ``.npz``, ``.mat`` or ``.h5`` file. It is not rescaled.

    Args:
        path: Holds ``response``, or one complex array of any name, ``[..., A, S, C]`` or
            ``[S, C]``. Real and imaginary parts may be two arrays, or a last axis of 2. Magnitude
            and phase may be two arrays. An array ``timestamps`` gives the snapshots' times.
        step: Seconds between snapshots. Like the next two, it supplies what the file lacks,
            and is refused where the file says otherwise.
        subcarrier_spacing: Hz.
        carrier_frequency: Hz.
        axes: The file's order, such as ``"subcarrier,snapshot,antenna"`` or ``"csa"``.
        array: Which array to read, such as ``"H"``, ``"run.H"`` or ``"H_real,H_imag"``. A unit
            may follow each name, as in ``"level:db,angle:deg"``.
    """
    units = dict(zip(UNITS, (step, subcarrier_spacing, carrier_frequency), strict=True))
    with reading(path) as file:
        _, arrays = read_kind(file, RESPONSE, named=array is not None)
        return read_response(file, arrays, axes, array, **units)


def save_response(path: FileName, response: Response, ahead: Sequence[int]) -> None:
    """Write predicted snapshots as an ``.npz`` file, whole or not at all.

    Args:
        path: Used as it is; no suffix is added.
        response: ``[..., A, T, C]`` or ``[T, C]``. The units that it has are stored.
        ahead: How far each of the T snapshots lies past the last one known.
    """
    values, counts = response.values.numpy(force=True), np.asarray(ahead)
    if counts.shape != values.shape[-2:-1] or counts.dtype.kind not in "iu":
        raise ValueError(f"ahead must be {values.shape[-2]} whole numbers, got {counts.tolist()}")
    arrays: dict[str, Any] = {"response": values, "ahead": counts, "format": FORMAT}
    arrays |= response.units()
    with replacing(Path(path)) as stream:
        np.savez(stream, **arrays)
