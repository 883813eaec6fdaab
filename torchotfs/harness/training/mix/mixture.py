"""The entries of ``data.channels``, and which of them each batch comes from."""

import bisect
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchotfs._support import draws
from torchotfs._support.text import suggest
from torchotfs.files.channels import SAMPLES
from torchotfs.files.kinds import PROFILE
from torchotfs.files.provenance import TrainedOn
from torchotfs.harness.scenarios.channel_keys import FIXED, FLAT, SCALED
from torchotfs.harness.scenarios.parts import ClassPath
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.batches import Batch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.drawn import RANDOM, Drawn
from torchotfs.harness.training.mix.entry import Entry
from torchotfs.harness.training.mix.recorded import Recorded, kind_in
from torchotfs.harness.training.mix.split import files_of

GOLDEN = (math.sqrt(5) - 1) / 2
"""Steps of this size round a circle visit each arc by its length, even within a few batches."""


class Mixture:
    """Weighted entries, each of which draws its own batches.

    Args:
        channels: A name, a file or the keys of an ``Entry``, or a list of them.
        scenario: Gives the grid and the training frames.
        curriculum: Gives the ranges and targets that an entry leaves out.

    Attributes:
        names: Of the entries, all different.
        shares: Of the batches. They add up to one.
    """

    def __init__(self, channels: Any, scenario: Scenario, curriculum: Curriculum) -> None:
        listed = channels if isinstance(channels, list | tuple) else [channels]
        if not listed:
            raise ValueError("data.channels is empty; list some, or leave it out")
        self.entries, self.sources = [], []
        for number, keys in enumerate(listed):
            named = isinstance(keys, dict) and "class_path" not in keys
            entry = Entry.parse(keys if named else {"channel": keys}, f"data.channels.{number}")
            with _naming(number):
                self.sources.append(_open(entry, scenario, curriculum))
            self.entries.append(entry)
        names = [entry.name or str(entry.channel) for entry in self.entries]
        self.names = [x if names.count(x) == 1 else f"{x} ({i})" for i, x in enumerate(names)]
        total = sum(entry.weight for entry in self.entries)
        self.shares = [entry.weight / total for entry in self.entries]

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def gathered(self) -> list[str]:
        """The files that folders and patterns stand for."""
        pairs = zip(self.entries, self.sources, strict=True)
        found = [(entry.channel, x.files) for entry, x in pairs if isinstance(x, Recorded)]
        return [name for channel, files in found for name in files if name != channel]

    @property
    def trained_on(self) -> list[TrainedOn]:
        """The parts of files that training draws from."""
        return [part for x in self.sources if isinstance(x, Recorded) for part in x.trained_on]

    def turn(self, seeds: draws.TrialSeeds, step: int) -> int:
        """The entry of a training step, in the epoch of ``seeds``."""
        epoch = draws.fork(draws.TrialSeeds(seeds.seed, (0,), seeds.key), "turn")
        place = (float(draws.uniform(epoch, [1])) + step * GOLDEN) % 1
        return bisect.bisect(list(itertools.accumulate(self.shares[:-1])), place)

    def draw(self, number: int, seeds: draws.TrialSeeds, step: int) -> Batch:
        """The trials ``seeds`` of one entry. All of a ``step`` have one shape."""
        common: Any = draws.fork(draws.TrialSeeds(seeds.seed, (step,), seeds.key), "batch")
        own = draws.TrialSeeds(seeds.seed, seeds.trials, (*seeds.key, number))
        with _naming(number):
            batch = self.sources[number].draw(own, common)
        batch.entry = number
        return batch


def _open(entry: Entry, scenario: Scenario, curriculum: Curriculum) -> Drawn | Recorded:
    name, built_in = entry.channel, [*RANDOM, *FIXED, *SCALED, *FLAT]
    if isinstance(name, ClassPath) or name in built_in:
        return Drawn(entry, scenario, curriculum)
    if not (files := files_of(name)):
        hint = suggest(name, [*built_in, *SAMPLES])
        raise ValueError(f"{name} is not built in, and names no file of channels; {hint}")
    if files == [name] and kind_in(name, entry) == PROFILE:
        return Drawn(entry, scenario, curriculum)
    return Recorded(files, entry, scenario, curriculum)


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except ValueError as fault:
        raise ValueError(f"data.channels.{number}: {fault}") from fault
