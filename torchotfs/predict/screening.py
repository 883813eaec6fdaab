"""Training frames that were missed or are outliers, replaced by what the others say of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchotfs._support.notices import listed, tell
from torchotfs._support.numerics import power
from torchotfs.channel.measured.faults import phase_jumps
from torchotfs.inference.interpolation import interpolated
from torchotfs.inference.outliers import outliers, outliers_at
from torchotfs.predict.arms import find_corner

NOISY = 4.0
"""Times the least noise of a frame, from which a told noise explains why a frame stands out."""

_SCREENED: ContextVar[bool] = ContextVar("screened", default=False)


@contextmanager
def already_screened() -> Iterator[None]:
    """Within, predictors take their estimates as they are."""
    token = _SCREENED.set(True)
    try:
        yield
    finally:
        _SCREENED.reset(token)


def screened(values: Tensor, frames: Tensor, noise_var: Tensor | None) -> tuple[Tensor, Tensor]:
    """``values`` ``[B, F, K, L]`` of ``frames``, mended, and which ``[B, F]`` had to be."""
    series = values.flatten(2)
    heard = series.any(-1)
    if _SCREENED.get():
        return values, torch.zeros_like(heard)
    trusted = (
        torch.ones_like(heard) if noise_var is None else ~_told_noisy(series, noise_var, heard)
    )
    missed, lines = trusted & ~heard & heard.any(1, keepdim=True), _lines(frames)
    wrong, good = _outliers(series, lines, heard & trusted), heard & trusted
    for kind, mask, what in (
        ("missed", missed, "zero, so taken to be missed"),
        ("outlier", wrong, "outliers are left out"),
    ):
        if mask.any():
            tell(kind, f"{listed('frame', frames[mask.any(0)])}: {what}")
    lost, good = missed | wrong, good & ~wrong
    if phase_jumps(series[:, lines[0][0]] * good[:, lines[0][0], None], slightly=False).any():
        tell(
            "jumps",
            "the estimates are not coherent: their phase jumps from frame to frame, which nothing "
            "can predict; take out each frame's own, as zak.align does for channel state",
        )
    for item in (lost.any(1) & good.any(1)).nonzero().flatten().tolist():  # Such items are rare.
        mended = _mended(series[item], frames, lines, good[item], lost[item])
        series = series.index_copy(0, frames.new_tensor([item]), mended[None])
    return series.view_as(values), lost


def _told_noisy(series: Tensor, noise_var: Tensor, heard: Tensor) -> Tensor:
    """The frames that stand out for no more than the noise that they are told to have."""
    noisy = noise_var > NOISY * noise_var.masked_fill(~heard, torch.inf).amin(1, keepdim=True)
    if not noisy.any():
        return noisy
    energy = power(series.detach()).sum(-1)
    usual = energy.masked_fill(noisy | ~heard, torch.nan).nanmedian(1, keepdim=True).values
    return noisy & (energy < NOISY * (usual + noise_var * series.shape[-1]))


def _lines(frames: Tensor) -> list[tuple[Tensor, Tensor]]:
    """In line with the corner in time, and in frequency: which frames, and their rising steps."""
    offsets, lines = frames - find_corner(frames), []
    for axis in range(2):
        members = (offsets[:, 1 - axis] == 0).nonzero().squeeze(-1)
        steps, order = offsets[members, axis].sort()
        lines.append((members[order], steps - steps[0] if len(steps) else steps))
    return lines


def _outliers(series: Tensor, lines: list[tuple[Tensor, Tensor]], known: Tensor) -> Tensor:
    found, seen = torch.zeros_like(known), torch.zeros_like(known[0])
    for members, steps in lines:
        if len(members) > 4 and steps[-1] < 2 * len(members):
            found[:, members] |= outliers_at(series.detach()[:, members], known[:, members], steps)
            seen[members] = True
    return found if seen.all() else found | outliers(series, known, even=False) & ~seen


def _mended(
    series: Tensor, frames: Tensor, lines: list[tuple[Tensor, Tensor]], good: Tensor, lost: Tensor
) -> Tensor:
    """From the lines that hold each lost frame, or else as the nearest good frame."""
    total, count = torch.zeros_like(series), torch.zeros_like(frames[:, :1])
    for members, steps in lines:
        kept, wanted = good[members], lost[members]
        if wanted.any() and kept.sum() > 1:
            found = interpolated(
                series[members[kept]], steps[kept].double(), steps[wanted].double()
            )
            total = total.index_add(0, members[wanted], found)
            count[members[wanted]] += 1
    nearest = (frames[:, None] - frames[good]).square().sum(-1).argmin(-1)
    return torch.where(count > 0, total / count.clamp_min(1), series[good][nearest])
