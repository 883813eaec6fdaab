"""Finding the strongest path in a residual.

The taps' energy gives the delay and Doppler to a fraction of a bin. The phase across frames
gives them finely, but only up to aliases, and the taps then pick among those.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import DELAY, DOPPLER, RATE, per_frame_product
from torchotfs.predict.paths.problem import Problem

ZOOMS = (1 / 8, 1 / 32, 1 / 128)
"""Spacings in bins of the 5 × 5 grids that follow the first, which has half bins."""

OVERSAMPLING = 3
"""Points of the fine grid per width of a path's peak."""

PEAKS = 3
"""Peaks of the fine grid whose aliases are tried. With few frames, sidelobes rival the peak:
from five scattered frames, the highest alone predicts 5 dB worse."""

FINE_BUDGET = 2**23
"""Grid points times frames. Beyond it, the search starts with the central frames and widens."""

MAX_RATES = 4
"""Doppler rates that are tried on either side of zero."""


def strongest_path(
    problem: Problem, residual: Tensor, near: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The path ``[B, 1, D]`` that best explains ``residual``, and the nats ``[B]`` that it saves.

    With ``near``, a delay and Doppler ``[B, 2]``, only its neighbourhood is searched.
    """
    geometry, weighted = problem.geometry, problem.weighted(residual)
    position, series = _by_energy(problem, weighted, near)
    candidates = _by_phase(geometry, series, position, _rates(problem))
    nearest = torch.nn.functional.pad(position, (0, candidates.shape[-1] - 2)).unsqueeze(1)
    candidates = torch.cat([candidates, nearest], 1)
    for _ in range(3):
        candidates = _off_grid(geometry.phase_slopes, series, candidates)
    one = position.new_tensor([-1, 0, 1])
    pulse = geometry.grid.pulse
    aliases = torch.cartesian_prod(one / pulse.delay.expansion, one / pulse.doppler.expansion)
    aliases = torch.nn.functional.pad(aliases, (0, candidates.shape[-1] - 2))
    candidates = (candidates.unsqueeze(2) + aliases).flatten(1, 2)
    theta = problem.inside(torch.nn.functional.pad(candidates, (DELAY, 0)))

    d, e = geometry.profiles(theta[..., DELAY], theta[..., DOPPLER])
    shapes = (d.unsqueeze(-1) * e.unsqueeze(-2)).flatten(2).mT.to(weighted.dtype)
    phases = phasor(geometry.phase_slopes @ theta[..., DELAY:].mT, weighted.dtype)
    match = ((weighted.flatten(2) @ shapes) * phases.conj()).sum(1).to(torch.complex128)
    size = (d.square() * problem.row_weight[:, None]).sum(-1) * e.square().sum(-1)
    size = size * problem.frame_weight.sum(-1, keepdim=True) + problem.prior[..., 0]
    theta[..., :DELAY] = torch.view_as_real(match / size)
    saved = power(match) / size - (problem.prior * theta.square())[..., RATE:].sum(-1)
    saved, best = saved.max(-1)
    return theta.take_along_dim(best[:, None, None], 1), saved


def _by_energy(problem: Problem, weighted: Tensor, near: Tensor | None) -> tuple[Tensor, Tensor]:
    """Where most energy above the noise lies, ``[B, 2]``, and the frames' taps there ``[B, F]``."""
    geometry, batch = problem.geometry, indices(range(len(weighted)), weighted.device)
    around = indices(range(-2, 3), batch.device)
    if near is None:
        spans = (
            range(2 * span[0], 2 * span[-1] + 1) for span in (geometry.delay, geometry.doppler)
        )
        t, v = (indices(span, batch.device).double().expand(len(batch), -1) / 2 for span in spans)
    else:
        t, v = (near.unsqueeze(-1) + around / 2).unbind(1)
    weight = problem.frame_weight
    for zoom in (*ZOOMS, 0):
        d, e = geometry.profiles(t, v)
        taps = per_frame_product(weighted, e.mT.unsqueeze(1))
        taps = per_frame_product(taps.mT, d.mT.unsqueeze(1))
        rows = nonzero((d.square() * problem.row_weight[:, None]).sum(-1))[:, None]
        energy = power(taps).sum(1) / nonzero(e.square().sum(-1))[:, :, None] / rows
        energy = energy - (weight.sum(-1) + 4 * weight.norm(dim=-1))[:, None, None]
        # Rows that hold a path not yet found look noisy. The strongest clear peak goes first.
        energy = torch.where(energy > 0, energy * d.square().sum(-1)[:, None] / rows, energy)
        best = energy.flatten(1).argmax(-1)
        row, column = best // t.shape[1], best % t.shape[1]
        position = torch.stack([t[batch, column], v[batch, row]], -1)
        t, v = (position.unsqueeze(-1) + zoom * around).unbind(1)
    return position, taps[batch, :, row, column]


def _rates(problem: Problem) -> Tensor:
    """Doppler rates a quarter turn apart at the frames' ends, out to three prior deviations."""
    geometry, zero = problem.geometry, problem.prior.new_zeros(1)
    if not geometry.moving or not geometry.time.any():
        return zero
    step = 0.25 / float(geometry.phase_slopes[:, -1].max())
    count = min(round(3 * float(2 * problem.prior[0, 0, RATE]) ** -0.5 / step), MAX_RATES)
    return indices(range(-count, count + 1), zero.device, zero.dtype) * step


def _by_phase(geometry: Geometry, series: Tensor, position: Tensor, rates: Tensor) -> Tensor:
    """The best few ``[B, peaks, D − 2]`` for the phases of ``series``, near ``position``."""
    slopes, pulse = geometry.phase_slopes, geometry.grid.pulse
    distance = (geometry.frames - geometry.frames.median(0).values).abs().amax(-1)
    radius = float(distance.max())

    def extents(radius: float) -> list[float]:
        near = slopes[distance <= max(radius, int(distance.min())), :2]
        return (near.amax(0) - near.amin(0)).tolist()

    while (
        math.prod(OVERSAMPLING * x + 1 for x in extents(radius)) * int((distance <= radius).sum())
        > FINE_BUDGET
    ):
        radius /= 2
    reach = [0.5 / pulse.delay.expansion, 0.5 / pulse.doppler.expansion]
    centres = torch.nn.functional.pad(position, (0, slopes.shape[-1] - 2)).unsqueeze(1)
    if geometry.moving:
        centres = centres + rates[:, None] * rates.new_tensor([0, 0, 1])
    peaks = PEAKS
    while True:
        near = distance <= max(radius, int(distance.min()))
        axes = [
            _offsets(half, extent, slopes)
            for half, extent in zip(reach, extents(radius), strict=True)
        ]
        centres = _peaks(slopes[near], series[:, near], centres, axes, peaks)
        if near.all():
            return centres
        reach = [
            min(half, 0.5 / max(extent, 1e-9))
            for half, extent in zip(reach, extents(radius), strict=True)
        ]
        radius, peaks = 4 * max(radius, 1), min(peaks, centres.shape[1])


def _off_grid(slopes: Tensor, series: Tensor, peaks: Tensor) -> Tensor:
    """``peaks`` after a Newton step on their phases, so that the grid's spacing picks no winner."""
    aligned = series.unsqueeze(1) * phasor(-peaks @ slopes.T)
    aligned = aligned * aligned.sum(-1, keepdim=True).conj()
    size = aligned.abs()
    total = nonzero(size.sum(-1, keepdim=True))
    size, turn = size / total, aligned.imag / total
    centred = 2 * math.pi * (slopes[:, :2] - size.unsqueeze(-2) @ slopes[:, :2])
    # The identity stands for the taps' own curvature, and holds an axis that no frame spans.
    curvature = centred.mT @ (centred * size.unsqueeze(-1)) + 3 * torch.eye(2, device=slopes.device)
    step = torch.linalg.solve(curvature, (centred * turn.unsqueeze(-1)).sum(-2))
    return peaks + torch.nn.functional.pad(step, (0, peaks.shape[-1] - 2))


def _offsets(half: float, extent: float, like: Tensor) -> Tensor:
    """An axis of the fine grid, from ``−half`` to ``half`` bins."""
    count = min(math.ceil(half * extent * OVERSAMPLING), 512)
    return indices(range(-count, count + 1), like.device, like.dtype) * (half / max(count, 1))


def _peaks(
    slopes: Tensor, series: Tensor, centres: Tensor, axes: list[Tensor], count: int
) -> Tensor:
    """The ``count`` highest local maxima of the coherent sum, on grids around ``centres``."""
    (t, v), dtype = axes, series.dtype
    aligned = series.unsqueeze(1) * phasor(-centres @ slopes.T, dtype)
    by_delay = aligned.unsqueeze(2) * phasor(-t[:, None] * slopes[:, 0], dtype)
    sums = by_delay @ phasor(-slopes[:, 1:2] * v, dtype)
    # Of equal peaks, the one nearest to where the energy lies is the likeliest.
    height = power(sums) * (-2 * (t[:, None] ** 2 + v**2)).exp().to(dtype.to_real())
    # Only the highest few points can be the highest maxima, so only they are looked at closely.
    top, place = height.flatten(1).topk(min(8 * count, height[0].numel()))
    centre, row, column = torch.unravel_index(place, height.shape[1:])
    apart = [(x[:, :, None] - x[:, None]).abs() for x in (centre, row, column)]
    shoulder = ((apart[0] == 0) & (apart[1] <= 1) & (apart[2] <= 1)).tril(-1).any(-1)
    best = top.masked_fill(shoulder, -1).topk(min(count, top.shape[1])).indices
    offset = torch.stack([t[row], v[column], torch.zeros_like(t[row])], -1)
    found = centres.take_along_dim(centre.unsqueeze(-1), 1) + offset[..., : centres.shape[-1]]
    return found.take_along_dim(best.unsqueeze(-1), 1)
