"""Users' channel files: paths, power-delay profiles, drives and responses.

Each loader raises ``FileNotFoundError`` for a missing file, and for anything else a
``ValueError`` of one line that names the file.
"""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchotfs._support import checks
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.profiles import Profile
from torchotfs.channel.models.responses import UNITS, Response
from torchotfs.files import limits
from torchotfs.files.arrays import Arrays, is_vector
from torchotfs.files.formats.tables.columns import NORMALISED
from torchotfs.files.kinds import DRIVE, PATHS, PROFILE, RESPONSE, read_kind
from torchotfs.files.limits import FileName, reading
from torchotfs.files.responses import read_response

SAMPLES = ("munich_30", "munich_90")
"""The drives that ship with the package: three each, ray traced at 30 and at 90 m/s."""

PER_PATH = ("gain", "delay", "doppler", "doppler_rate")

OF_FADING = re.compile(r"(?i)k_?factor|fading|^rice|^rician|^(is_?|has_?)?los$|line_?of_?sight")
"""Names of arrays that say how a profile fades."""


def _paths(arrays: Arrays, kind: str = PATHS) -> Paths:
    arrays.expect(kind, PER_PATH[:3], ("doppler_rate", "carrier_frequency"))
    gain = arrays.values["gain"]
    # In a drive, a column is one path's steps.
    if gain.ndim == 0 or (arrays.matlab and kind == PATHS and is_vector(gain)):
        gain = gain.reshape(-1)
    given: dict[str, Any] = {"gain": torch.from_numpy(gain)}
    for name in PER_PATH[1:]:
        if (array := arrays.values.get(name)) is not None:
            one_per_path = is_vector(array) and array.size == gain.shape[-1]
            if one_per_path and (arrays.matlab or array.ndim == 0):
                array = array.reshape(-1)
            given[name] = torch.from_numpy(array)
    shape = checks.broadcast(**{name: array.shape for name, array in given.items()})
    size = shape.numel() * gain.itemsize
    limits.check_size("its arrays broadcast to", size, limits.MAX_UNPACKED_BYTES)
    if "carrier_frequency" in arrays.values:
        given["carrier_frequency"] = arrays.scalar("carrier_frequency")
    return Paths(**given)


def _delays(arrays: Arrays, delay_spread: float | None) -> np.ndarray:
    if delay_spread is not None:
        if NORMALISED not in arrays.values:
            raise ValueError("its delays are absolute; delay_spread scales only normalised ones")
        return arrays.vector(NORMALISED) * checks.number("delay_spread", delay_spread, 0)
    if "delay" not in arrays.values:
        raise ValueError("its delays are normalised; give delay_spread, in seconds, to scale them")
    return arrays.vector("delay")


def _profile(arrays: Arrays, delay_spread: float | None) -> Profile:
    arrays.expect(PROFILE, (NORMALISED if NORMALISED in arrays.values else "delay", "power_db"))
    delay, power_db = _delays(arrays, delay_spread), arrays.vector("power_db")
    for name in arrays.names:
        if OF_FADING.search(name) and name not in arrays.values:
            message = f"the array {name!r} is ignored; only a table can mark a line of sight"
            warnings.warn(message, stacklevel=2)
    # A profile keeps Python floats, of 32 bytes each.
    size = 32 * (delay.size + power_db.size)
    limits.check_size("its arrays unpack to", size, limits.MAX_UNPACKED_BYTES)
    return Profile(delay.tolist(), power_db.tolist(), "line_of_sight" in arrays.values)


def _drive(arrays: Arrays) -> Drive:
    arrays.expect(DRIVE, (*PER_PATH[:3], "step", "carrier_frequency"))
    return Drive(_paths(arrays, DRIVE), arrays.scalar("step"))


def _file_or_sample(path: FileName) -> FileName:
    if os.fspath(path) in SAMPLES and not Path(path).is_file():
        return Path(__file__).parent / "samples" / f"{os.fspath(path)}.npz"
    return path


def load_paths(path: FileName) -> Paths:
    """Paths from a table, or from an ``.npz`` or ``.mat`` file. Gains are not rescaled.

    Args:
        path: Holds ``gain``, ``delay`` (s) and ``doppler`` (Hz), each ``[..., P]``, and perhaps
            ``doppler_rate`` (Hz/s) and ``carrier_frequency`` (Hz). A table has a row per path,
            under a header such as ``delay_us,power_db,doppler_hz,phase_deg``.
    """
    with reading(_file_or_sample(path)) as file:
        return _paths(read_kind(file, PATHS)[1])


def load_profile(path: FileName, delay_spread: float | None = None) -> Profile:
    """A power-delay profile from a table, or from an ``.npz`` or ``.mat`` file.

    Args:
        path: Holds ``delay`` (s) and ``power_db``, each ``[P]``. A table has a row per path,
            under a header such as ``delay_us,power_db``, and may mark one as a line of sight.
        delay_spread: Seconds. It multiplies a table's normalised delays, which need it.
    """
    with reading(_file_or_sample(path)) as file:
        return _profile(read_kind(file, PROFILE)[1], delay_spread)


def load_drive(path: FileName) -> Drive:
    """A drive from an ``.npz`` or ``.mat`` file. Gains are not rescaled.

    Args:
        path: Holds paths ``[..., steps, P]``, ``step`` (s) and ``carrier_frequency`` (Hz).
            Where no such file exists, one of ``SAMPLES``.

    Example:
        >>> load_drive("munich_30").num_steps
        151
    """
    with reading(_file_or_sample(path)) as file:
        return _drive(read_kind(file, DRIVE)[1])


def load_channel(
    path: FileName, delay_spread: float | None = None, **response_keywords: Any
) -> Paths | Profile | Drive | Response:
    """Whichever of paths, a profile, a drive or a response a file holds, or one of ``SAMPLES``.

    ``delay_spread`` is that of ``load_profile``, and the keywords are those of ``load_response``.
    ``None`` means not given. One that has no effect on the file's kind is refused.
    """
    if unknown := response_keywords.keys() - {*UNITS, "axes", "array"}:
        raise TypeError(f"load_channel() got an unexpected keyword argument {min(unknown)!r}")
    given = {name: value for name, value in response_keywords.items() if value is not None}
    with reading(_file_or_sample(path)) as file:
        kind, arrays = read_kind(file, PATHS, PROFILE, DRIVE, RESPONSE, named="array" in given)
        if given and kind != RESPONSE:
            raise ValueError(f"holds {kind}, and only a response takes {' or '.join(given)}")
        if delay_spread is not None and kind != PROFILE:
            raise ValueError(f"holds {kind}, and only a profile takes delay_spread")
        if kind == RESPONSE:
            return read_response(file, arrays, **given)
        if kind == PROFILE:
            return _profile(arrays, delay_spread)
        return _drive(arrays) if kind == DRIVE else _paths(arrays)
