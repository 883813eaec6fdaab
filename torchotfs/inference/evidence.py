"""MacKay's update of prior variances, as in sparse Bayesian learning.

The model is ``y = A·x + n``, with independent amplitudes ``x_j ~ CN(0, γ_j)`` and white noise of
variance σ². So y has the covariance ``C = A·diag(γ)·Aᴴ + σ²·I``. The slope of the log-evidence in
γ_j is ``|a_jᴴ·C⁻¹·y|² − a_jᴴ·C⁻¹·a_j``: the power found along atom j, less that expected.
MacKay's fixed-point rule multiplies γ_j by their ratio. σ² is the case where the atoms are I.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, nonzero

TINY = 1e-12
"""Keeps empty atoms alive, and their steps finite."""

OVER_RELAXATION, LONGEST_STEP = 1.3, 1e3
"""Power to which a step is raised, and the most by which it then multiplies or divides."""


class Scores(NamedTuple):
    """The two terms of the evidence's slope in each variance.

    Attributes:
        found: ``|aᴴ·C⁻¹·y|²``, averaged over the copies of y.
        expected: ``aᴴ·C⁻¹·a``, which is the mean of ``found`` if C is true.
    """

    found: Tensor
    expected: Tensor

    def ratio(self) -> Tensor:
        """MacKay's factor on each variance."""
        return self.found / nonzero(self.expected)

    def over_relaxed(self, exponent: float = OVER_RELAXATION) -> Tensor:
        """That factor to a power above 1. The plain rule is slow to empty a band."""
        return self.ratio().pow(exponent).clamp(1 / LONGEST_STEP, LONGEST_STEP)

    def pooled(
        self, variances: Tensor | float, pool: Callable[[Tensor], Tensor], floor: float = TINY
    ) -> "Scores":
        """The scores of a factor common to the ``variances`` that the linear map ``pool`` sums.

        ``expected`` then counts the degrees of freedom that the data determine. A smoothing
        ``pool`` smooths the step and not the variances, which keeps a band's edges sharp.
        """
        return Scores(*(pool(variances * score) + floor for score in self))


def fit_variances(atoms: Tensor, moments: Tensor, variances: Tensor, steps: int) -> Tensor:
    """Move ``variances`` ``[J]`` towards the likeliest, in noise of unit variance.

    Args:
        atoms: ``[D, J]``.
        moments: The mean of ``y·yᴴ``, ``[D, D]``.
        variances: Where to start.
        steps: Of MacKay's rule.
    """
    identity = identity_like(moments)
    for _ in range(steps):
        filters = torch.linalg.solve(atoms * variances @ atoms.mH + identity, atoms)
        scores = ((filters.conj() * x).real.sum(0) for x in (moments @ filters, atoms))
        variances = variances * Scores(*scores).ratio()
    return variances
