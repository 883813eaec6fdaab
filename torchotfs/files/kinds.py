"""Which kind of data a file holds, told by its content."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchotfs.files.arrays import Arrays, read_arrays, read_variables
from torchotfs.files.formats.search import candidates
from torchotfs.files.formats.tables.text import read_table
from torchotfs.files.limits import FileName, reading

PATHS, PROFILE, DRIVE, TAPS = "paths", "a power-delay profile", "a drive", "taps"
RESPONSE = "a response"

USE = {
    PATHS: "load_paths or `torchotfs demo --channel`",
    PROFILE: "load_profile or `torchotfs demo --channel`",
    DRIVE: "load_drive or `torchotfs track`",
    TAPS: "load_taps or `torchotfs predict`",
    RESPONSE: "load_response or `torchotfs predict --ahead`",
}

TELLING = ({"delay", "doppler"}, {"delay", "power_db"}, {"taps", "frames"}, {"delay_taps"})
"""Beside any of these sets of arrays, a complex array of another name is no response."""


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


def _with_response(path: Path, arrays: Arrays, kinds: list[str]) -> list[str]:
    """``kinds``, and a response if there is one. A lone ``gain`` beside it is a receiver's."""
    if any(names <= arrays.values.keys() for names in TELLING):
        return [*kinds, RESPONSE] if "response" in arrays.names else kinds
    sure = not arrays.values.keys() <= {"step", "carrier_frequency", "format"}
    return [RESPONSE] if candidates(read_variables(path, search=True), sure=sure) else kinds


def read_kind(path: Path, *accepted: str, named: bool = False) -> tuple[str, Arrays]:
    """The kind of a file and its arrays, unless it is plainly none of the ``accepted`` kinds.

    An incomplete file counts as the nearest accepted kind, whose loader names what it lacks.
    A file of arrays is a response if the user has ``named`` the array to read.
    """
    if (arrays := read_arrays(path)) is None:
        arrays = _from_table(path)
        kinds = _kinds(arrays.values)
    else:
        kinds = [RESPONSE] if named else _with_response(path, arrays, _kinds(arrays.values))
    for kind in kinds:
        if kind in accepted:
            return kind, arrays
    if kinds:
        wanted = " or ".join(accepted)
        lacking = " (it has no step)" if (kinds[0], accepted) == (PATHS, (DRIVE,)) else ""
        raise ValueError(f"holds {kinds[0]}, not {wanted}{lacking}; use {USE[kinds[0]]}")
    return DRIVE if DRIVE in accepted and "step" in arrays.values else accepted[0], arrays


def kind_of(path: FileName, *accepted: str) -> str:
    """Which of the ``accepted`` kinds a file holds, or of all kinds. Any other is refused."""
    with reading(path) as file:
        return read_kind(file, *(accepted or USE))[0]
