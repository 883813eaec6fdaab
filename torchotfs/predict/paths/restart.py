"""A second start for fits that have paired delays with the wrong Dopplers.

On an L, one arm gives the fine Dopplers and the other the fine delays, and only the taps say
which belong together. Where paths lie within a bin, a greedy search can mix them up, and then
mends its fit on the arms with further paths that are wrong everywhere else. One arm alone
offers no such choice, so its paths are a safe start.
"""

import torch
from torch import Tensor

from torchotfs.predict.paths.atoms import DELAY, RATE, Geometry, present
from torchotfs.predict.paths.pursuit import Pursuit, widen

SAME_PEAK = 0.2
"""Two delays or Dopplers count as one within this share of the width of a path's peak."""

HOPELESS = 3
"""Tangled paths at which the first search is not worth finishing."""

LEAST_ARM = 4
"""Frames that an arm needs to be fitted alone."""


def untangled(pursuit: Pursuit) -> tuple[Tensor, Tensor]:
    """``pursuit.run()``, begun again from one arm wherever its paths get tangled."""
    geometry, frames = pursuit.geometry, pursuit.geometry.frames
    arms = [frames[:, axis] == frames[:, axis].mode().values for axis in range(2)]
    if min(int(arm.sum()) for arm in arms) < LEAST_ARM:
        return pursuit.run()
    theta, residual = pursuit.run(give_up=lambda theta: _tangled(geometry, theta, HOPELESS))
    (items,) = _tangled(geometry, theta, 1).nonzero(as_tuple=True)
    if not len(items):
        return theta, residual

    starts = []
    for arm in arms:
        part = pursuit.part(items, arm)
        starts.append(geometry.from_paths(part.geometry.to_paths(part.run()[0])))
    first, second = widen(*starts)
    more = present(first).sum(-1) >= present(second).sum(-1)
    again = pursuit.part(items)
    found, left = again.run(torch.where(more[:, None, None], first, second), hop=True)

    problem = pursuit.problem[items]
    before = pursuit.penalised(theta[items], problem.cost(theta[items], residual[items]))
    better = pursuit.penalised(found, problem.cost(found, left)) < before
    theta, found = widen(theta, found)
    theta[items[better]], residual[items[better]] = found[better], left[better]
    pursuit.weigh(items[better], left[better])
    return theta, residual


def _tangled(geometry: Geometry, theta: Tensor, count: int) -> Tensor:
    """Whether ``[B]`` so many paths share a delay with a second path and a Doppler with a third."""
    levers, position = geometry.levers[:, :2], theta[..., DELAY:RATE]
    apart = (position[:, :, None] - position[:, None]).abs() * (levers.amax(0) - levers.amin(0))
    same, both = apart < SAME_PEAK, present(theta)[:, :, None] & present(theta)[:, None]
    return (same & ~same.flip(-1) & both.unsqueeze(-1)).any(2).all(-1).sum(-1) >= count
