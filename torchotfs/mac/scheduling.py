"""Sharing a block of frames among users."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import indices, nonzero

UNSERVED = 1e-9
"""What a user without a frame counts as having, over its best rate. It keeps the log finite."""

LEAST_GAIN = 1e-9
"""Nats that a change must gain. Less is rounding, which could make the search go in circles."""


def round_robin(users: int, frames: int, device: torch.device) -> Tensor:
    """The owner ``[frames]`` of each frame, when users take turns."""
    return indices(range(frames), device) % users


def jain_index(totals: Tensor) -> Tensor:
    """Fairness ``[...]`` of ``totals`` ``[..., U]``: 1 if equal, 1/U if one has all, 0 if none."""
    return totals.sum(-1).square() / nonzero(totals.shape[-1] * totals.square().sum(-1))


class ProportionalFair(nn.Module):
    """Gives each frame of a block to a user, to raise the sum of the logs of the users' totals.

    It starts from round robin, and makes the best move of one frame or swap of two until none
    gains. The result is a local optimum, never below round robin. It carries no gradient.

    Example:
        >>> ProportionalFair()(torch.tensor([[8.0, 9.0], [2.0, 1.0]]))
        tensor([1, 0])
    """

    @torch.no_grad()
    def forward(self, rates: Tensor, served: float | Tensor = 0.0) -> Tensor:
        """The owner of each frame, int64 ``[..., F]``.

        Args:
            rates: What each user would get from each frame, ``[..., U, F]``, in any one unit.
            served: What each user already has from earlier blocks. Broadcasts to ``[..., U]``.
        """
        rates = checks.as_real("rates", rates).double()
        if rates.ndim < 2 or 0 in rates.shape[-2:]:
            raise ValueError(f"rates must have shape [..., users, frames], got {list(rates.shape)}")
        rates = checks.as_variance("rates", rates, rates)
        served = checks.as_variance("served", served, rates)
        *batch, users = checks.broadcast(rates=rates.shape[:-1], served=served.shape)
        frames = rates.shape[-1]
        base = (served + UNSERVED * nonzero(rates.amax(-1))).reshape(-1, users)
        rates = rates.expand(*batch, users, frames).reshape(-1, users, frames)

        owner = round_robin(users, frames, rates.device).repeat(len(rates), 1)
        while True:
            improved = _improved(owner, rates, base)
            if torch.equal(improved, owner):
                return owner.reshape(*batch, frames)
            owner = improved


def _improved(owner: Tensor, rates: Tensor, base: Tensor) -> Tensor:
    """``owner`` ``[B, F]`` after its best change, if any gains."""
    users, frames = rates.shape[1:]
    # With an empty frame for each user, a move is a swap too.
    rates = nn.functional.pad(rates, (0, users))
    owner = torch.cat([owner, indices(range(users), owner.device).expand(len(owner), -1)], 1)
    offers = rates.gather(1, owner.unsqueeze(-1).expand(-1, -1, frames + users))
    own = offers.diagonal(dim1=1, dim2=2)
    held = torch.zeros_like(base).scatter_add(1, owner, own).gather(1, owner)
    floor = base.gather(1, owner)
    # At [i, j]: what the owner of frame i gains by taking frame j in its place.
    gain = (((held - own + floor).unsqueeze(-1) + offers) / (held + floor).unsqueeze(-1)).log()
    gain = (gain + gain.mT).masked_fill(owner.unsqueeze(-1) == owner.unsqueeze(-2), 0)
    best, place = gain.flatten(1).max(1, keepdim=True)
    pair = torch.cat([place // (frames + users), place % (frames + users)], 1)
    swapped = owner.scatter(1, pair, owner.gather(1, pair.flip(1)))
    return swapped.where(best > LEAST_GAIN, owner)[:, :frames]
