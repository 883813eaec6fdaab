"""What a checkpoint records of the files that it was trained on."""

import hashlib
import os
from collections.abc import Callable, Sequence

import numpy as np
from pydantic import NonNegativeInt

from torchotfs.channel.effective import Channel
from torchotfs.channel.models.responses import Response, as_items
from torchotfs.files.checkpoints import locate, read_checkpoint
from torchotfs.files.settings import Settings

KEY = "trained_on"

ENDS = 16
"""Snapshots at each end of a recording by which it is known, so that its size costs nothing."""


class TrainedOn(Settings):
    """The part of one file that training drew from.

    Attributes:
        name: Of the file at that time, without its folder.
        fingerprint: Of its values, whatever its name and form.
        items: So many of its first links, drives or positions.
        steps: So many of their first steps.
    """

    name: str
    fingerprint: str
    items: NonNegativeInt
    steps: NonNegativeInt


def digest(shape: Sequence[int], *arrays: np.ndarray) -> str:
    """A hash of a shape and of values, in single precision."""
    found = hashlib.sha256(repr(tuple(shape)).encode())
    for array in arrays:
        found.update(np.ascontiguousarray(array + 0, "<c8").tobytes())  # Adding zero drops a −0.
    return found.hexdigest()


def state_fingerprint(shape: Sequence[int], read: Callable[[int, int, int], np.ndarray]) -> str:
    """Of channel state ``[B, A, S, C]``, of which ``read`` gives a link between two snapshots."""
    links, _, steps, _ = shape
    return digest(shape, read(0, 0, ENDS), read(links - 1, max(steps - ENDS, 0), steps))


def fingerprint(channel: Channel) -> str:
    """Of what a file holds, as it was loaded."""
    if not isinstance(channel, Response):
        return digest(channel.gain.shape, channel.gain.numpy(force=True))
    values = as_items(channel).numpy(force=True)
    return state_fingerprint(values.shape, lambda link, start, stop: values[link, :, start:stop])


def trained_on(name: str | os.PathLike[str]) -> list[TrainedOn]:
    """What a checkpoint or a shipped network records. Older ones record nothing."""
    records = read_checkpoint(locate(name)).get(KEY, [])
    listed = records if isinstance(records, list) else [records]
    return [TrainedOn.parse(record, f"{name}: {KEY}") for record in listed]
