"""Which kind of data a file holds, told by its content."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchotfs.files.arrays import Arrays, read_arrays
from torchotfs.files.tables import read_table

PATHS, PROFILE, DRIVE, TAPS = "paths", "a power-delay profile", "a drive", "taps"

USE = {
    PATHS: "load_paths or `torchotfs demo --channel`",
    PROFILE: "load_profile or `torchotfs demo --channel`",
    DRIVE: "load_drive or `torchotfs track`",
    TAPS: "load_taps or `torchotfs predict`",
}


def _from_table(path: Path) -> Arrays:
    values = {name: np.array(column) for name, column in read_table(path).items()}
    if "phase" in values:
        values["gain"] = 10 ** (values.pop("power_db") / 20) * np.exp(1j * values.pop("phase"))
    if "carrier_frequency" in values:
        values["carrier_frequency"] = np.unique(values["carrier_frequency"])
    return Arrays(values, tuple(values), matlab=False)


def _kinds(names: Collection[str]) -> list[str]:
    """One file may hold taps beside the channel that gave them."""
    kinds = []
    if "gain" in names:
        kinds.append(DRIVE if "step" in names else PATHS)
    elif "power_db" in names and "doppler" not in names:
        kinds.append(PROFILE)
    return [*kinds, TAPS] if "taps" in names else kinds


def read_kind(path: Path, *accepted: str) -> tuple[str, Arrays]:
    """The kind of a file and its arrays, unless it is plainly none of the ``accepted`` kinds.

    An incomplete file counts as the nearest accepted kind, whose loader names what it lacks.
    """
    arrays = read_arrays(path) or _from_table(path)
    kinds = _kinds(arrays.values)
    for kind in kinds:
        if kind in accepted:
            return kind, arrays
    if kinds:
        wanted = " or ".join(accepted)
        lacking = " (it has no step)" if (kinds[0], accepted) == (PATHS, (DRIVE,)) else ""
        raise ValueError(f"holds {kinds[0]}, not {wanted}{lacking}; use {USE[kinds[0]]}")
    return DRIVE if DRIVE in accepted and "step" in arrays.values else accepted[0], arrays
