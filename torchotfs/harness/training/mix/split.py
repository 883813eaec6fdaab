"""Which files an entry names, and which part of each goes to training and which to validation."""

import glob
from pathlib import Path
from typing import NamedTuple

from torchotfs.files.channels import SAMPLES
from torchotfs.harness.training.mix.entry import Entry

ENOUGH = 4
"""Files, or links of one file, from which some are held out whole."""

GAP = 8
"""Steps between the two sides of a split in time, unless told."""

SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".csv", ".tsv", ".xlsx")
"""Of the files that are taken from a folder."""


class Part(NamedTuple):
    """Some steps of some links, drives or positions of one file."""

    items: range
    steps: range


def files_of(name: str) -> list[str]:
    """Those of a folder or a pattern in order, or else the one file or sample."""
    if name in SAMPLES or Path(name).is_file():
        return [name]
    if Path(name).is_dir():
        paths = [x for x in Path(name).iterdir() if x.suffix.lower() in SUFFIXES]
    else:
        paths = [Path(x) for x in glob.glob(name, recursive=True)]  # noqa: PTH207 (It may be absolute.)
    return sorted(str(x) for x in paths if x.is_file() and not x.name.startswith("."))


def held(count: int, share: float) -> int:
    """How many of ``count`` validation gets. Each side gets one at least."""
    return min(max(round(count * share), 1), count - 1)


def split(whole: Part, span: int, entry: Entry) -> tuple[Part, Part]:
    """The parts for training and for validation, if a trial covers ``span`` steps."""
    items, steps = whole
    gap = GAP if entry.gap is None else entry.gap
    last = max(round(len(steps) * entry.held_out), span)
    by_time = len(steps) - last - gap >= span
    if len(items) >= (ENOUGH if by_time else 2):
        cut = len(items) - held(len(items), entry.held_out)
        return Part(items[:cut], steps), Part(items[cut:], steps)
    if len(steps) == 1:
        raise ValueError("it holds one channel, but training and validation each need their own")
    if not by_time:
        raise ValueError(
            f"its {len(steps)} steps are too few for {span} to train on, a gap of {gap} and {last} "
            "to validate on; shorten the past or the targets"
        )
    return Part(items, steps[: -last - gap]), Part(items, steps[-last:])
