"""Which of a file's channels, and which of their steps, tuning and test trials may use."""

import math

from torchotfs._support import draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.responses import Response
from torchotfs.waveform.grid import Grid

TUNING, TEST = (2,), (3,)
"""How the keys of these splits' seeds begin. Other trials use the whole file."""

SHARE = 3
"""Tuning gets one part in so many."""

ENOUGH = 2 * SHARE
"""Positions or drives from which some are held out. One alone would tune to its own quirks."""


def items_for(source: draws.Source, count: int) -> list[int]:
    """Those of ``count`` positions or drives that the split of ``source`` may use."""
    split = _split(source)
    if split not in (TUNING, TEST):
        return list(range(count))
    return [i for i in range(count) if (i % SHARE == SHARE - 1) == (split == TUNING)]


def margins(drive: Drive | Response, grid: Grid, before: int, after: int) -> tuple[int, int]:
    """The steps that so many frames take up on either side of frame 0."""
    assert drive.step is not None
    steps_per_frame = grid.frame_duration / drive.step
    first = math.ceil(before * steps_per_frame * (1 - 1e-7))
    if isinstance(drive, Response):  # It cannot be carried on past its last snapshot.
        return first, math.ceil(after * steps_per_frame * (1 - 1e-7))
    return first, math.floor(after * steps_per_frame * (1 + 1e-6))


def tuning_steps(num_steps: int, span: int) -> int:
    """How many first steps go to tuning, if a trial covers ``span``. Zero if both cannot fit."""
    return max(span, num_steps // SHARE) if num_steps >= 2 * span else 0


def steps_for(source: draws.Source, num_steps: int, span: int) -> range:
    """The steps that the split of ``source`` may cover."""
    cut, split = tuning_steps(num_steps, span), _split(source)
    if not cut or split not in (TUNING, TEST):
        return range(num_steps)
    return range(cut) if split == TUNING else range(cut, num_steps)


def note_on_time(channels: Channel, grid: Grid, room: tuple[int, int]) -> str:
    """What the heading says of a file with too few channels to hold some out."""
    if isinstance(channels, Drive | Response):
        span = sum(margins(channels, grid, *room)) + 1
        if cut := tuning_steps(channels.num_steps, span):
            return f"; any tuning uses the first {cut} steps, and tests the rest unless they track"
    return "; any tuning must share them with the tests"


def _split(source: draws.Source) -> tuple[int, ...]:
    return source.key[:1] if isinstance(source, draws.TrialSeeds) else ()
