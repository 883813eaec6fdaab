"""From an array whose axes a user names to ``[..., antennas, snapshots, subcarriers]``."""

import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from torchotfs.files.formats.variables import joined

BATCH, ANTENNA, SNAPSHOT, SUBCARRIER, PART = ORDER = (
    "batch",
    "antenna",
    "snapshot",
    "subcarrier",
    "part",
)
SPELLINGS = {
    BATCH: "b batch batches user ue sample trial",
    ANTENNA: "a antenna antennae ant rx tx rxant txant rxantenna txantenna port",
    SNAPSHOT: "s snapshot t time packet symbol slot step frame chirp",
    SUBCARRIER: "c subcarrier f frequency frequencies freq carrier sc tone",
    PART: "p part iq ri reim realimag complex",
}
MEANINGS = {word: axis for axis, words in SPELLINGS.items() for word in words.split()}

FLAG = "axes= or --axes"

FEW = 4
"""So few subcarriers or snapshots are more likely antennas."""


def _meaning(word: str) -> str | None:
    word = re.sub("[-_/]", "", word)
    return word if word == "..." else MEANINGS.get(word) or MEANINGS.get(word.removesuffix("s"))


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    """One of ``ORDER`` for each axis, or ``...`` for any number of batch axes."""
    text = axes if isinstance(axes, str) else ",".join(map(str, axes))
    words = re.findall(r"\.\.\.|[^\s,;.×()\[\]'\"]+", text.lower())
    if len(letters := [word for word in words if word != "..."]) == 1 and all(
        letter in MEANINGS for letter in letters[0]
    ):
        words = re.findall(r"\.\.\.|\w", "".join(words))
    if unknown := [word for word in words if _meaning(word) is None]:
        raise ValueError(f"{FLAG}: {unknown[0]!r} is none of {', '.join(ORDER)}")
    names = [str(_meaning(word)) for word in words]
    once = names.count(SNAPSHOT) == names.count(SUBCARRIER) == 1
    if not once or names.count(PART) > 1 or names.count("...") > 1:
        raise ValueError(
            f"{FLAG} must name snapshot and subcarrier once each, and part and ... at most once, "
            f"got {', '.join(names) or 'nothing'}"
        )
    return names


def _usual_axes(name: str, shape: tuple[int, ...], real: bool) -> list[str]:
    if real and (len(shape) < 3 or shape[-1] != 2):
        raise ValueError(
            f"{name} {[*shape]} is real, so it may lack the phase; name its axes with "
            f"{FLAG}: part,snapshot,subcarrier if one holds the real and imaginary parts, or "
            "snapshot,subcarrier to take it as it is"
        )
    count = len(shape) - real
    if count < 2:
        raise ValueError(f"{name} must have snapshots and subcarriers, got shape {[*shape]}")
    return [*[BATCH] * count, ANTENNA, SNAPSHOT, SUBCARRIER][-count:] + [PART] * real


def named_axes(
    name: str, shape: tuple[int, ...], real: bool, axes: list[str] | None, matlab: bool
) -> list[str]:
    """A name for each axis of an array, and for any last ones that MATLAB dropped."""
    if axes is None:
        return _usual_axes(name, shape, real)
    paired, count = real and shape[-1:] == (2,) and PART not in axes, len(shape)
    if paired and ("..." in axes or len(axes) == count - 1):
        axes = [*axes, PART]
    if "..." in axes:
        at = axes.index("...")
        axes = axes[:at] + [BATCH] * (count - len(axes) + 1) + axes[at + 1 :]
    dropped = matlab and len(axes) > count and {*axes[count:]} <= {ANTENNA, BATCH}
    if len(axes) != count and not dropped:
        raise ValueError(f"{FLAG} names {len(axes)} axes, but {name} has shape {[*shape]}")
    if PART in axes and (not real or shape[axes.index(PART)] != 2):
        raise ValueError(
            f"{FLAG}: part must be an axis of 2 in a real array, but {name} is "
            f"{'real' if real else 'complex'} {[*shape]}"
        )
    return axes


def arranged(array: np.ndarray, axes: list[str]) -> np.ndarray:
    """Complex ``[..., A, S, C]``, or ``[S, C]``. Several antenna axes merge, the last fastest."""
    array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
    array = array.transpose(np.argsort([ORDER.index(axis) for axis in axes], kind="stable"))
    if PART in axes:
        array = joined(array[..., 0], array[..., 1])
    if array.ndim > 2:  # A batch of single antennas gets its axis of antennas.
        batch = array.shape[: axes.count(BATCH)]
        array = array.reshape(*batch, math.prod(array.shape[len(batch) : -2]), *array.shape[-2:])
    return np.ascontiguousarray(array, np.result_type(array.dtype, np.complex64))


def warn_of_odd_shape(name: str, shape: tuple[int, ...]) -> None:
    """Warn where the usual order of axes gives an unusual recording."""
    antennas, snapshots, subcarriers = (1, *shape)[-3:]
    if subcarriers <= FEW < antennas or (snapshots <= FEW and antennas > max(subcarriers, FEW)):
        warnings.warn(
            f"{name} is read as {antennas} antennas, {snapshots} snapshots and {subcarriers} "
            f"subcarriers; if its axes lie in another order, name them with {FLAG}",
            stacklevel=2,
        )
