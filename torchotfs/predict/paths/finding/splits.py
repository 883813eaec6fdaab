"""Further paths beside those that are known, several at a time.

A path that has merged with its neighbour leaves little in the residual, since the neighbour has
taken up most of it. So each candidate is judged by the part of it that the known paths lack.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor, power
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import DELAY, present
from torchotfs.predict.paths.expansion import Expansion
from torchotfs.predict.paths.problem import Problem

REACH = (3, 8)
"""Widths of a path's peak by which a candidate may differ from it in delay, or in Doppler."""

FARTHEST = 0.3
"""The same in bins. So close, a candidate has nearly its path's shape."""

MOST_AT_ONCE, COMPANION = 6, 0.2
"""Paths added in one round, and the share of the first one's saving that the others must reach."""

SEED = 1e-9
"""The gain that marks a new path as present, until it is fitted."""


def best_additions(
    problem: Problem, theta: Tensor, residual: Tensor, new: Tensor, threshold: float, room: Tensor
) -> Tensor:
    """Paths ``[B, N, D]`` to add to ``theta``: ``new`` ``[B, 1, D]``, or ones beside a known path.

    Each saves more than ``threshold`` nats, and an item gets at most ``room`` ``[B]``.
    """
    geometry, batch = problem.geometry, indices(range(len(theta)), theta.device)
    known, parents = present(theta), torch.cat([theta, new], 1)
    atoms, offsets = Expansion(geometry, parents, residual.dtype), _offsets(geometry)
    turns, weight = phasor(offsets @ geometry.phase_slopes.T), problem.frame_weight.unsqueeze(-1)
    series = atoms.projections(problem.weighted(residual))[:, :, 0] * atoms.phases.conj()
    match = (turns.conj() @ series).mT.flatten(1)
    waves = (atoms.phases.mT.unsqueeze(2) * turns).flatten(1, 2).conj_physical()
    shapes = atoms.overlaps(problem.row_weight, parents.shape[1])
    size = shapes.diagonal(dim1=1, dim2=2) * weight.sum(1) + problem.prior[..., 0]
    size, shapes = (x.repeat_interleave(len(offsets), 1) for x in (size, shapes))

    overlap = waves @ (atoms.phases * weight)[..., :-1] * (shapes[..., :-1] * known[:, None])
    gram = overlap[:, :: len(offsets)][:, :-1] * known[..., None]
    ridge = problem.prior[..., 0] + 1e-12 * size[:, :1] + ~known
    root = torch.linalg.cholesky_ex(gram + torch.diag_embed(ridge)).L
    taken = torch.linalg.solve_triangular(root.mH, overlap, upper=True, left=False)
    free = size - power(taken).sum(-1)
    allowed = known.repeat_interleave(len(offsets), 1)
    allowed = torch.cat([allowed, (~offsets.any(-1)).expand(len(batch), -1)], 1)
    room = room.minimum(known.sum(-1)).clamp(1, MOST_AT_ONCE)
    bar, found = torch.full_like(free[:, 0], threshold), []
    for count in range(int(room.max())):
        saved, best = (power(match) / free).where(allowed & (free > 0.02 * size), 0).max(-1)
        pays, parent = (saved > bar) & (count < room), best // len(offsets)
        if count and not pays.any():
            break
        bar = bar.maximum(COMPANION * saved)
        place = parents[batch, parent, DELAY:] + offsets[best % len(offsets)]
        found.append(torch.nn.functional.pad(place, (DELAY, 0), value=SEED) * pays[:, None])
        column = (waves @ (waves[batch, best].conj().unsqueeze(-1) * weight)).squeeze(-1)
        column = column * shapes[batch, :, parent] - (taken @ taken[batch, best, None].mH)[..., 0]
        length = free[batch, best, None].clamp_min(1e-100).rsqrt() * pays[:, None]
        column = column * length
        match = match - column * match[batch, best, None] * length
        taken, free = torch.cat([taken, column.unsqueeze(-1)], -1), free - power(column)
    return problem.inside(torch.stack(found, 1))


def _offsets(geometry: Geometry) -> Tensor:
    """From a path to its candidates, ``[J, D − 2]``: zero, then along each axis by half a peak."""
    slopes = geometry.phase_slopes
    offsets = [torch.zeros_like(slopes[:1])]
    for axis, reach in enumerate(REACH):
        steps = indices(range(1, 2 * reach + 1), slopes.device, slopes.dtype)
        steps = steps / (2 * (slopes[:, axis].max() - slopes[:, axis].min()))
        steps = steps[steps < FARTHEST]
        offsets.append(slopes.new_zeros(2 * len(steps), slopes.shape[1]))
        offsets[-1][:, axis] = torch.cat([steps, -steps])
    return torch.cat(offsets)
