"""Between a caller's tensors and a link's own, which always have axes for the antennas."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief, as_belief
from torchotfs.receiver.estimation.estimate import Estimate, rearranged
from torchotfs.receiver.knowledge import Knowledge


@dataclass(frozen=True)
class Antennas:
    """Inside, frames are ``[..., F, R, M, N]`` and taps ``[..., F, R, T, K, L]``.

    Attributes:
        streams: T.
        shown: Whether the caller has R and T too, before F. If not, both are 1.
    """

    streams: int = 1
    shown: bool = False

    def links(self, paths: torch.Size) -> torch.Size:
        """The batch of links that a batch of ``paths`` describes."""
        if not self.shown:
            return paths
        if len(paths) < 2 or paths[-1] != self.streams:
            raise ValueError(
                f"paths must have shape [..., R, {self.streams}, P], got the batch {list(paths)}"
            )
        return paths[:-2]

    def inside(self, x: Tensor, axes: int, core: int = 0) -> Tensor:
        """The caller's ``x``, with so many ``axes`` for antennas before its ``core`` last ones."""
        if not self.shown:
            return x[(..., *[None] * axes, *[slice(None)] * core)]
        x = x[(None,) * (axes + 1 + core - x.ndim)]
        return x.movedim(-1 - core, -1 - core - axes)

    def outside(self, x: Tensor, axes: int, core: int = 0) -> Tensor:
        """The inverse of ``inside``."""
        if not self.shown:
            return x.squeeze(tuple(range(-core - axes, -core)))
        if x.ndim == axes + core:  # One value serves all frames.
            return x.squeeze()
        return x.movedim(-1 - core - axes, -1 - core)

    def taps_inside(self, taps: Taps) -> Taps:
        """``inside``, for taps."""
        return taps.with_values(self.inside(taps.values, 2, 2))

    def known(self, belief: Belief, frames: Sequence[int] = ()) -> Knowledge[Taps]:
        """What a caller's ``belief`` says, of frames of such a batch shape if that is given."""
        belief = as_belief(belief, frames)
        taps = self.taps_inside(belief.taps)
        if taps.batch_shape[-1] != self.streams:
            raise ValueError(
                f"belief must have the batch shape [..., R, {self.streams}, F], "
                f"got {list(belief.taps.batch_shape)}"
            )
        error, noise_var = (
            self.inside(checks.as_variance(name, getattr(belief, name), taps.values), 2)
            for name in ("error", "noise_var")
        )
        stated = isinstance(belief.error, Tensor) or belief.error
        return Knowledge(taps, error if stated else None, noise_var, exact=belief.exact)

    def belief(self, known: Knowledge[Taps]) -> Belief:
        """The inverse of ``known``."""
        taps = known.mean.with_values(self.outside(known.mean.values, 2, 2))
        error = 0.0 if known.error is None else self.outside(known.error, 2)
        return Belief(taps, error, self.outside(known.noise_var, 2), known.exact)

    def reception(self, y: Tensor, belief: Belief) -> tuple[Tensor, Knowledge[Taps]]:
        """A caller's frames and the belief about them, if the two fit each other."""
        known = self.known(belief, y.shape[:-2])
        antennas = self.outside(known.mean.values[..., 0, :, :], 1, 2)
        checks.broadcast(y=y.shape[:-2], belief=antennas.shape[:-2])
        return self.inside(y, 1, 2), known

    def estimate_inside(self, estimate: Estimate) -> Estimate:
        """``inside``, for an estimate."""
        return rearranged(estimate, lambda x, core: self.inside(x, 2, core))

    def estimate_outside(self, estimate: Estimate) -> Estimate:
        """``outside``, for an estimate."""
        return rearranged(estimate, lambda x, core: self.outside(x, 2, core))


ONE_ANTENNA = Antennas()
