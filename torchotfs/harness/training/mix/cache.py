"""The dataset cache: generated channels on disk.

No fault of the disk stops a run or changes its numbers.
"""

import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchotfs import __version__
from torchotfs._support import draws
from torchotfs.files.atomic import replacing

CHUNK = 8
"""Channels in one file."""

IN_MEMORY = 2**30
"""Bytes that a set keeps of what it could not write. The rest is drawn again."""


def cache_folder() -> Path:
    """Where generated sets are kept."""
    if own := os.environ.get("TORCHOTFS_CACHE"):
        return Path(own)
    home = os.path.expanduser("~/.cache")  # noqa: PTH111 (It never raises.)
    return Path(os.environ.get("XDG_CACHE_HOME") or home, "torchotfs")


class DatasetCache:
    """A set of channels for each split, drawn when first needed.

    Args:
        settings: All that decides the channels. A run's seed does not, so runs share them.
        make: The channels ``[B, ...]`` of some trials, given their seeds and their batch's.
        count: Channels for training.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        make: Callable[[draws.TrialSeeds, draws.TrialSeeds], Tensor],
        count: int,
    ) -> None:
        text = json.dumps([settings, __version__], sort_keys=True, default=repr)
        self.folder = cache_folder() / "sets" / hashlib.sha256(text.encode()).hexdigest()[:24]
        self.make, self.count = make, count
        self._unwritten: dict[tuple[int, int], np.ndarray] = {}

    def pick(self, seeds: draws.TrialSeeds) -> list[np.ndarray]:
        """A channel for each trial: one at random for training, and its own for validation."""
        split, numbers = seeds.key[0], list(seeds.trials)
        if not split:
            numbers = draws.integers(draws.fork(seeds, "stored"), [len(seeds)], self.count).tolist()
        chunks = {chunk: self._chunk(split, chunk) for chunk in {n // CHUNK for n in numbers}}
        return [chunks[n // CHUNK][n % CHUNK] for n in numbers]

    def _chunk(self, split: int, chunk: int) -> np.ndarray:
        path = self.folder / f"{split}_{chunk}.npy"
        if (split, chunk) in self._unwritten:
            return self._unwritten[split, chunk]
        with suppress(OSError, ValueError, EOFError):
            found: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
            if found.dtype == np.complex64 and found.shape[:1] == (CHUNK,):
                return found
            del found  # Windows replaces no file that is mapped.
        trials, key = tuple(range(chunk * CHUNK, (chunk + 1) * CHUNK)), (split, 0)
        seeds, common = (draws.TrialSeeds(0, x, key) for x in (trials, (chunk,)))
        made = self.make(seeds, draws.fork(common, "batch"))  # type: ignore[arg-type]
        values = made.to(torch.complex64).numpy()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with replacing(path) as stream:
                np.save(stream, values)
        except OSError:
            if (len(self._unwritten) + 1) * values.nbytes <= IN_MEMORY:
                self._unwritten[split, chunk] = values
        return values
