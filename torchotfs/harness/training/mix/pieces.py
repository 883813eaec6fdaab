"""One file of each kind, and the batches that a part of it gives."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import draws
from torchotfs._support.notices import each_once, tell
from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.effective import Channel
from torchotfs.channel.measured.alignment import align
from torchotfs.channel.measured.faults import KINDS
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.responses import Response, as_items, mended, places_of
from torchotfs.files.formats.slices import Slices, can_slice
from torchotfs.files.provenance import digest, fingerprint, state_fingerprint
from torchotfs.files.responses import load_response
from torchotfs.files.taps import load_taps
from torchotfs.harness.scenarios.channel_keys import ChannelKeys
from torchotfs.harness.scenarios.hold_out import margins
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.scenarios.sources import open_source
from torchotfs.harness.training.batches import StateBatch, TapBatch
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.entry import STATE_KEYS, TAP_KEYS, Entry
from torchotfs.harness.training.mix.forms import StateForm, TapForm, turned
from torchotfs.harness.training.mix.split import Part

SLICED_BYTES = 2**26
"""An ``.npy`` or HDF5 file larger than this is never read whole."""

SPLIT_KEYS = ("held_out", "gap")

NEAR = [(1, 0), (2, 0), (5, 0), (10, 0)]
"""The targets along a drive or a file of taps, unless told."""


def is_sliced(name: str) -> bool:
    """Whether the file is read by slices."""
    path = Path(name)
    return path.is_file() and path.stat().st_size > SLICED_BYTES and can_slice(path)


def _among(choices: range, seeds: draws.TrialSeeds, label: str) -> Tensor:
    return choices.start + draws.integers(draws.fork(seeds, label), [len(seeds)], len(choices))


def _prepared(response: Response, entry: Entry) -> np.ndarray:
    """``[B, A, S, C]``, aligned if that is asked for, on even steps and without faults."""
    response = align(response, entry.align == "antenna") if entry.align else response
    return as_items(mended(response)).numpy()


@dataclass(frozen=True)
class _Link:
    """Some ``steps`` of one link of a large file. Indexing reads them, as from an array."""

    file: Slices
    number: int
    steps: range
    entry: Entry

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.file.shape[1], len(self.steps), self.file.shape[3]

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        steps = self.steps[index[1]]
        values, times = self.file.read(self.number, steps.start, steps.stop), self.file.timestamps
        times = None if times is None else times[steps.start : steps.stop]
        stretch = Response(torch.from_numpy(values), self.file.step, timestamps=times)
        heard = np.count_nonzero(values, -1) > 0
        if missed := (heard.any(-1, keepdims=True) & ~heard).any():
            tell("missed", f"{self.file.path}: snapshots that are zero or NaN are taken as missed")
        whole = heard[heard.any(-1)].all(0).any()  # Without such a snapshot nothing can be drawn.
        if whole and (missed or self.entry.align or places_of(stretch) is not None):
            with each_once(*KINDS):  # Their places in a stretch would mean nothing to the user.
                even = _prepared(stretch, self.entry)[0, :, -len(steps) :]
            values = np.pad(even, ((0, 0), (len(steps) - even.shape[1], 0), (0, 0)))
        return values[index[0]]


class StateFile:
    """Channel state. It is its own target, noise and all.

    Attributes:
        whole: All of its links and steps.
        span: The steps that a trial covers.
        fingerprint: Of its values.
    """

    def __init__(self, name: str, entry: Entry, scenario: Scenario, curriculum: Curriculum) -> None:
        entry.allow((*STATE_KEYS, *SPLIT_KEYS, "axes", "array", "align"), "a file of channel state")
        self.links: Slices | np.ndarray
        if is_sliced(name):
            self.links = Slices(Path(name), entry.axes, entry.array)
            self.fingerprint = state_fingerprint(self.links.shape, self.links.read)
        else:
            response = load_response(name, axes=entry.axes, array=entry.array)
            self.links, self.fingerprint = _prepared(response, entry), fingerprint(response)
        self.form = StateForm(entry, None)
        self.whole = Part(range(self.links.shape[0]), range(self.links.shape[2]))
        self.span = self.form.span

    def draw(self, part: Part, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> StateBatch:
        """A batch that reads nothing outside ``part``."""
        links, steps = self.links, part.steps
        chosen = [
            _Link(links, i, steps, self.form.entry)
            if isinstance(links, Slices)
            else links[i, :, steps.start : steps.stop]
            for i in _among(part.items, seeds, "item").tolist()
        ]
        return self.form.batch(chosen, seeds, common)


class PathFile:
    """Drives or positions, synchronised and scaled as in an evaluation, and seen through pilots."""

    def __init__(self, name: str, entry: Entry, scenario: Scenario, curriculum: Curriculum) -> None:
        entry.allow((*TAP_KEYS, *SPLIT_KEYS), "a file of paths")
        keys = ChannelKeys(channel=name)
        self.source = source = open_source(keys, scenario.grid)
        drive = keys.opened if isinstance(keys.opened, Drive) else None
        curriculum = curriculum.changed(targets=NEAR) if drive else curriculum
        self.form = TapForm(entry, scenario, curriculum, source.max_delay, source.max_doppler)
        n = self.form.frames[:, 0]
        room = max(-int(n.min()), 0), max(int(n.max()), 0)
        self.margins = margins(drive, scenario.grid, *room) if drive else (0, 0)
        assert isinstance(keys.opened, Channel)
        count, self.fingerprint = keys.opened.batch_shape.numel(), fingerprint(keys.opened)
        self.whole = Part(range(count), range(drive.num_steps if drive else 1))
        self.span = sum(self.margins) + 1

    def draw(self, part: Part, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> TapBatch:
        """A batch that reads nothing outside ``part``."""
        items = tuple(_among(part.items, seeds, "item").tolist())
        channel = self.source.draw(draws.TrialSeeds(0, items))  # Trial i meets item i.
        if isinstance(channel, Drive):
            starts = range(part.steps.start + self.margins[0], part.steps.stop - self.margins[1])
            channel = channel.starting_at(_among(starts, seeds, "start"))
        return self.form.batch(self.form.taps(channel), seeds, channel)


class TapFile:
    """Estimated taps, which are their own target. Frame (0, 0) may be any of the file's frames."""

    metric = "nmspe_db"

    def __init__(self, name: str, entry: Entry, scenario: Scenario, curriculum: Curriculum) -> None:
        entry.allow(("targets", "training_length", *SPLIT_KEYS), "a file of taps")
        taps, frames, noise_var, _ = load_taps(name)
        self.taps = taps.with_values(taps.values.reshape(-1, *taps.values.shape[-3:]))
        self.fingerprint = digest(taps.values.shape, taps.values.numpy())
        if noise_var is not None:
            noise_var = noise_var.expand(taps.batch_shape).reshape(-1, len(frames))
        self.noise_var, self.targets = noise_var, torch.tensor(entry.targets or NEAR)
        self.form, self.labels = self, [{"n": n, "m": m} for n, m in self.targets.tolist()]

        seen = entry.scenario(scenario).training_frames
        place = {(n, m): i for i, (n, m) in enumerate(frames.tolist())}
        for self.frames in (seen, seen[seen[:, 1] == 0]):
            pattern = torch.cat([self.frames, self.targets]).tolist()
            found = [[place.get((n + i, m + j)) for i, j in pattern] for n, m in place]
            if fitting := [row for row in found if None not in row]:
                break
        else:
            raise ValueError(
                "nowhere does it hold the training frames and the targets; "
                "set a shorter training_length, or other targets"
            )
        self.rows = torch.tensor(fitting)
        self.first, self.last = frames[self.rows, 0].aminmax(dim=-1)
        steps = range(int(self.first.min()), int(self.last.max()) + 1)
        self.whole = Part(range(len(self.taps.values)), steps)
        self.span = int(self.last[0] - self.first[0]) + 1

    def draw(self, part: Part, seeds: draws.TrialSeeds, common: draws.TrialSeeds) -> TapBatch:
        """A batch that reads nothing outside ``part``."""
        rows = self.rows[(self.first >= part.steps.start) & (self.last < part.steps.stop)]
        if not len(rows):
            raise ValueError(f"no trial fits between n = {part.steps[0]} and {part.steps[-1]}")
        items, count = _among(part.items, seeds, "item")[:, None], len(self.frames)
        rows = rows[_among(range(len(rows)), seeds, "start")]
        values = self.taps.values[items, rows].to(torch.complex128)
        level = nonzero(power(values[:, :count]).sum((2, 3)).mean(1, keepdim=True))
        values = turned(values / level.sqrt()[..., None, None], seeds).to(torch.complex64)
        taps, noise_var = self.taps.with_values(values), self.noise_var
        if noise_var is not None:
            noise_var = (noise_var[items, rows[:, :count]] / level).float()
        seen, truth = taps[:, :count], taps[:, count:]
        return TapBatch(seen, self.frames, noise_var, self.targets, truth, seeds=seeds)
