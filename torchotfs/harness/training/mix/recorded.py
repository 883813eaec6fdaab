"""Entries whose channels are given: a file, a folder or a pattern, of one kind."""

import bisect
import itertools
from pathlib import Path
from typing import Any, TypeAlias

from torchotfs._support import draws
from torchotfs.files.channels import SAMPLES
from torchotfs.files.kinds import DRIVE, PATHS, PROFILE, RESPONSE, TAPS, kind_of
from torchotfs.files.provenance import TrainedOn
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.training.batches import Batch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.entry import Entry, shared
from torchotfs.harness.training.mix.pieces import PathFile, StateFile, TapFile, is_sliced
from torchotfs.harness.training.mix.split import ENOUGH, Part, held, split

Piece: TypeAlias = StateFile | PathFile | TapFile
PIECES: dict[str, type[Piece]] = {
    RESPONSE: StateFile,
    DRIVE: PathFile,
    PATHS: PathFile,
    TAPS: TapFile,
}

OPEN = 4
"""Files of an entry that are in memory at a time."""


def kind_in(name: str, entry: Entry) -> str:
    """What a file or a sample holds."""
    if name in SAMPLES:
        return DRIVE
    return RESPONSE if entry.array or is_sliced(name) else kind_of(name)


class Recorded:
    """Batches of one such entry. A batch comes from one file, so files may differ in shape.

    Attributes:
        parts: For training and for validation, the files and the part of each that it may use.
        trained_on: The same for training, as a checkpoint records it.
        sends_frames: Whether its batches hold the channel, which the link loss needs.
    """

    def __init__(
        self, files: list[str], entry: Entry, scenario: Scenario, curriculum: Curriculum
    ) -> None:
        self._arguments, self.files = (entry, scenario, curriculum), files
        self._open: dict[str, Piece] = {}
        self.kind = kind = kind_in(files[0], entry)
        if kind == PROFILE:
            raise ValueError(f"{files[0]} holds {kind}, which needs an entry of its own")
        if entry.form not in (None, "state" if kind == RESPONSE else "taps"):
            raise ValueError(f"form: {entry.form} has no effect on {kind}")
        self.sends_frames = kind in (DRIVE, PATHS)
        self.parts: tuple[dict[str, Part], dict[str, Part]] = {}, {}
        self.trained_on: list[TrainedOn] = []
        for number, name in enumerate(files):
            if number and (other := kind_in(name, entry)) != kind:
                raise ValueError(f"{name} holds {other}, but {files[0]} holds {kind}")
            try:
                self._share_out(name, len(files) - number, entry)
            except ValueError as fault:
                raise ValueError(f"{name}: {str(fault).removeprefix(f'{name}: ')}") from fault
        self.form: Any = self._piece(files[-1]).form

    def draw(self, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> Batch:
        """The batch of the trials ``seeds``, from a file that ``common`` picks by its size."""
        parts = self.parts[seeds.key[0]]
        ends = list(itertools.accumulate(len(x.items) * len(x.steps) for x in parts.values()))
        name = list(parts)[bisect.bisect(ends, shared((0, ends[-1] - 1), common, "file"))]
        return self._piece(name).draw(parts[name], seeds, common)

    def _share_out(self, name: str, from_end: int, entry: Entry) -> None:
        piece, count = self._piece(name), len(self.files)
        if len(piece.whole.steps) < piece.span:
            raise ValueError(f"it has {len(piece.whole.steps)} steps; a trial takes {piece.span}")
        if count >= ENOUGH:
            self.parts[from_end <= held(count, entry.held_out)][name] = piece.whole
        else:
            self.parts[0][name], self.parts[1][name] = split(piece.whole, piece.span, entry)
        if part := self.parts[0].get(name):
            extent = {"items": len(part.items), "steps": len(part.steps)}
            self.trained_on.append(
                TrainedOn(name=Path(name).name, fingerprint=piece.fingerprint, **extent)
            )

    def _piece(self, name: str) -> Piece:
        known = name in self._open
        self._open[name] = (
            self._open.pop(name) if known else PIECES[self.kind](name, *self._arguments)
        )
        if len(self._open) > OPEN:
            del self._open[next(iter(self._open))]
        return self._open[name]
