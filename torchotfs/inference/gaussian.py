"""Gaussian vectors ``y ~ CN(0, K + I)``: a signal of covariance K in unit white noise."""

from typing import NamedTuple

import torch
from torch import Tensor

FAINT = 0.03
"""Signal over noise below which a dimension of the data is dropped."""


class Solved(NamedTuple):
    """A batch of vectors, each under a covariance of its own.

    Attributes:
        inverse: Of ``K + I``, ``[..., F, F]``.
        weights: y times that inverse. A covariance with y, times these, is a posterior mean.
        evidence: The log-likelihood up to a constant, in nats, ``[...]``.
    """

    inverse: Tensor
    weights: Tensor
    evidence: Tensor


def solve(signal: Tensor, y: Tensor) -> Solved:
    """Of ``y`` ``[..., F]``, under the K in ``signal``, which is overwritten."""
    factor = noisy_factor(signal)
    inverse = torch.cholesky_inverse(factor)
    weights = (inverse @ y.unsqueeze(-1)).squeeze(-1)
    return Solved(inverse, weights, -(y.conj() * weights).real.sum(-1) - log_determinant(factor))


def noisy_factor(signal: Tensor) -> Tensor:
    """The Cholesky factor of ``K + I``, from the K in ``signal``, which is overwritten."""
    signal.diagonal(dim1=-2, dim2=-1).add_(1)
    return torch.linalg.cholesky(signal)


def log_determinant(factor: Tensor) -> Tensor:
    """Of the matrices that have the Cholesky ``factor``."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def strong_directions(gram: Tensor, least: float = FAINT) -> Tensor:
    """The eigenvectors ``[n, r]`` of ``gram`` whose values pass ``least``, and at least one."""
    values, vectors = torch.linalg.eigh(gram)
    return vectors[:, -max(int((values > least).sum()), 1) :]
