"""What the decoder tells the equaliser in a round of expectation propagation."""

from typing import NamedTuple

import torch
from torch import Tensor

DAMPING = 0.7
"""Weight of a round's new prior against the last."""

MOST_ECHO = 0.9
"""Of the posterior's variance over the equaliser's. Nearer to 1 the division runs wild."""

LEAST_VARIANCE = 1e-4
"""Of a prior. A frame whose CRC fails has some wrong symbols, however sure its decoder is."""


class Prior(NamedTuple):
    """Of the symbols of each stream: means ``[..., S]``, and one variance ``[..., 1]``."""

    mean: Tensor
    variance: Tensor

    @classmethod
    def extrinsic(
        cls, mean: Tensor, variance: Tensor, symbols: Tensor, error_var: Tensor
    ) -> "Prior":
        """The decoder's posterior, without what the equaliser's ``symbols`` had told it.

        Its error is then uncorrelated with the frame's noise, as equaliser and estimator assume.
        """
        variance = variance.mean(-1, keepdim=True)
        stated = error_var.mean(-1, keepdim=True).clamp_min(torch.finfo(variance.dtype).tiny)
        echo = (variance / stated).clamp_max(MOST_ECHO)
        left = (variance / (1 - echo)).clamp(LEAST_VARIANCE, 1)
        return cls((mean - echo * symbols) / (1 - echo), left)

    def after(self, last: "Prior | None") -> "Prior":
        """This prior, damped by the ``last``."""
        if last is None:
            return self
        return Prior(
            *(DAMPING * new + (1 - DAMPING) * old for new, old in zip(self, last, strict=True))
        )
