"""Files of channel state: snapshots by subcarriers, as measured or simulated."""

import difflib
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchotfs._support import checks
from torchotfs.channel.models.responses import UNITS, Response
from torchotfs.files.arrays import FORMAT, Arrays, read_variables
from torchotfs.files.atomic import replacing
from torchotfs.files.formats import search
from torchotfs.files.formats.axes import FLAG, arranged, parse_axes, warn_of_odd_shape
from torchotfs.files.formats.variables import Variables, joined
from torchotfs.files.kinds import RESPONSE, read_kind
from torchotfs.files.limits import FileName, reading

TIMES = "timestamps"

SAME_UNIT = 1e-6
"""Relative difference within which a keyword agrees with a number stored in single precision."""


def _stored_units(variables: Variables, array: str) -> dict[str, str]:
    """The variable that holds each unit: the nearest on the way from ``array`` to the top."""
    steps = array.split("/")
    places = ["/".join([*steps[:depth], ""]) for depth in range(len(steps) + 1)]
    return {unit: at + unit for at in places for unit in (*UNITS, TIMES) if at + unit in variables}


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


def _numbers(names: search.Choice, values: dict[str, np.ndarray]) -> np.ndarray:
    if len(names) == 1:
        return values[names[0]]
    real, imaginary = (values[name] for name in names)
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise ValueError(
            f"the parts {' and '.join(names)} must be real and of one shape, got "
            f"{real.dtype} {[*real.shape]} and {imaginary.dtype} {[*imaginary.shape]}"
        )
    return joined(real, imaginary)


def _timestamps(array: np.ndarray, response: Response) -> Response:
    """``response`` with these times. Those in another unit than seconds are scaled to its step."""
    try:
        times = torch.from_numpy(np.asarray(array).reshape(-1))
        timed = replace(
            response, step=None, timestamps=times if times.is_floating_point() else times.double()
        )
    except (TypeError, ValueError) as fault:
        warnings.warn(f"the array 'timestamps' is ignored: {fault}", stacklevel=2)
        return response
    if response.step is None or timed.step is None or timed.timestamps is None:
        return replace(timed, step=response.step or timed.step)
    scale = 1000 ** round(math.log(response.step / timed.step, 1000))
    if not 2 / 3 < timed.step * scale / response.step < 3 / 2:
        scale = response.step / timed.step
        warnings.warn(
            f"its timestamps are about {timed.step:g} apart, and its step is {response.step:g} s; "
            "the timestamps are scaled to that step",
            stacklevel=2,
        )
    return replace(response, timestamps=(timed.timestamps - timed.timestamps[0]) * scale)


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
    order = None if axes is None else parse_axes(axes)
    variables = read_variables(file, search=True)
    names = search.choose(variables, array)
    stored = _stored_units(variables, names[0])
    found = read_variables(file, {*names, *stored.values()}, search=True)
    content = Arrays.of(found, arrays.matlab)
    name = ",".join(names)
    values = arranged(name, _numbers(names, content.values), order, arrays.matlab)
    if order is None and name != "response":
        warn_of_odd_shape(name, values.shape)
    for unit in UNITS:
        value = content.scalar(stored[unit]) if unit in stored else None
        units[unit] = _unit(unit, units.get(unit), value, variables)
    response = replace(_checked(name, values), **units)
    if TIMES not in stored:
        return response
    return _timestamps(content.values[stored[TIMES]], response)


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
            ``[S, C]``. Real and imaginary parts may be two arrays, or a last axis of 2. An array
            ``timestamps`` gives the snapshots' times.
        step: Seconds between snapshots. Like the next two, it supplies what the file lacks,
            and is refused where the file says otherwise.
        subcarrier_spacing: Hz.
        carrier_frequency: Hz.
        axes: The file's order, such as ``"subcarrier,snapshot,antenna"`` or ``"csa"``.
        array: Which array to read, such as ``"H"``, ``"run.H"`` or ``"H_real,H_imag"``.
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
