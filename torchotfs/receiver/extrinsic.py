"""What the decoder tells the equaliser in an iteration of expectation propagation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support.batched import Batched
from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.coding.qam import QAM

DAMPING = 0.7
"""Weight of an iteration's new prior against the last."""

MOST_ECHO = 0.95
"""Of the posterior's variance over the equaliser's. Nearer to 1 the division runs wild."""

MISTRUST = 2.0
"""Most factor by which the symbols correct a stated variance. More would follow wrong taps."""

LEAST_VARIANCE = 1e-4
"""Of a prior. A frame whose CRC fails has some wrong symbols, however sure its decoder is."""


def posterior(qam: QAM, symbols: Tensor, error_var: Tensor, llrs: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of equalised ``symbols`` ``[..., S]``, given extrinsic ``llrs`` too.

    A symbol's bits are not independent once it is received. ``QAM.moments`` of the decoder's
    posterior would overstate the variance, and the iterations would then cancel what is not there.
    """
    levels, count = qam.levels(llrs.dtype, llrs.device), qam.bits_per_symbol // 2
    labels = indices(range(len(levels)), llrs.device).unsqueeze(-1)
    ones = (labels >> indices(range(count - 1, -1, -1), llrs.device) & 1).to(llrs.dtype)
    by_bit = llrs.reshape(*symbols.shape, count, 2).movedim((-2, -1), (0, 1))
    parts, levels = (
        torch.stack([symbols.real, symbols.imag]),
        levels.view(-1, *[1] * (by_bit.ndim - 1)),
    )
    score = torch.tensordot(ones, by_bit, 1) - (parts - levels).square() / error_var
    chance = (score - score.amax(0)).clamp_min(-40).exp()
    chance = chance / chance.sum(0)
    mean = (chance * levels).sum(0)
    return torch.complex(mean[0], mean[1]), (chance * (levels - mean).square()).sum((0, 1))


@dataclass(frozen=True)
class Prior(Batched):
    """Of the symbols of each stream: means ``[..., S]``, and one variance ``[..., 1]``."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def extrinsic(cls, qam: QAM, symbols: Tensor, error_var: Tensor, llrs: Tensor) -> "Prior":
        """The ``posterior``, without what the equaliser's ``symbols`` had told it.

        Its error is then uncorrelated with the frame's noise, as equaliser and estimator assume.
        """
        error_var = error_var.clamp_min(torch.finfo(error_var.dtype).eps)
        mean, variance = posterior(qam, symbols, error_var, llrs)
        echo = (variance / error_var).mean(-1, keepdim=True).clamp_max(MOST_ECHO)
        mean, variance = (mean - echo * symbols) / (1 - echo), variance.mean(-1, True) / (1 - echo)
        # A decoder may claim too much or too little. Right means agree with the symbols.
        claimed = nonzero(power(mean).mean(-1, keepdim=True))
        trust = (mean.conj() * symbols).real.mean(-1, keepdim=True).relu() / claimed
        shown = variance + (1 - trust.square()) * claimed
        shown = shown.clamp(variance / MISTRUST, variance * MISTRUST)
        trust = (1 + (variance - shown) / claimed).relu().sqrt()
        return cls(trust * mean, shown.clamp(LEAST_VARIANCE, 1))

    def after(self, last: "Prior | None") -> "Prior":
        """This prior, damped by the ``last``."""
        if last is None:
            return self
        return Prior(last.mean.lerp(self.mean, DAMPING), last.variance.lerp(self.variance, DAMPING))
