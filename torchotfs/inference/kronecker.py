"""The Gaussian posterior under a separable prior, and the scores from which to learn that prior.

The model is ``Y = A·X·Bᵀ + N``, with independent ``X[u, v] ~ CN(0, α_u·β_v)`` and white noise of
variance σ². The covariance of Y is a Kronecker product plus σ²·I, so two small eigendecompositions
diagonalise it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.inference.evidence import Scores


class Factor(NamedTuple):
    """One axis's covariance ``A·diag(α)·Aᴴ``, in its eigenvectors.

    Attributes:
        variances: α, ``[..., U]``.
        values: The eigenvalues, ``[..., I]``.
        vectors: ``[..., I, I]``.
        atoms: A in that basis, ``[..., I, U]``.
    """

    variances: Tensor
    values: Tensor
    vectors: Tensor
    atoms: Tensor

    @classmethod
    def of(cls, atoms: Tensor, variances: Tensor) -> "Factor":
        """From A, ``[I, U]``, and α."""
        values, vectors = torch.linalg.eigh((atoms * variances.unsqueeze(-2)) @ atoms.mH)
        return cls(variances, values.clamp_min(0), vectors, vectors.mH @ atoms)

    def cross(self, atoms: Tensor | None = None) -> Tensor:
        """The covariance ``[..., T, I]`` of ``atoms·x``, or of x, with each eigenvector's part."""
        own = (self.atoms * self.variances.unsqueeze(-2)).mH
        return own if atoms is None else atoms @ own


class Kronecker:
    """The model, conditioned on P independent copies of Y.

    Args:
        data: ``[..., P, I, J]``. With real atoms, pass ``real_copies`` of complex data.
        rows: Of A and α.
        columns: Of B and β.
        noise: σ², ``[...]``.

    Attributes:
        precision: The eigenvalues of the inverse covariance, ``[..., I, J]``.
        weights: The data times that inverse, in its eigenvectors, ``[..., P, I, J]``.
    """

    def __init__(self, data: Tensor, rows: Factor, columns: Factor, noise: Tensor) -> None:
        self.rows, self.columns, self.noise = rows, columns, noise
        self._signal = rows.values.unsqueeze(-1) * columns.values.unsqueeze(-2)
        self.precision = 1 / (self._signal + noise[..., None, None])
        turned = rows.vectors.mH.unsqueeze(-3) @ data @ columns.vectors.conj().unsqueeze(-3)
        self.weights = turned * self.precision.unsqueeze(-3)

    def amplitudes(self) -> Tensor:
        """The posterior mean of X, ``[..., P, U, V]``."""
        left, right = (axis.cross().unsqueeze(-3) for axis in (self.rows, self.columns))
        return left @ self.weights @ right.mT

    def error(self) -> Tensor:
        """The posterior variance of ``A·X·Bᵀ``, summed over the entries of one copy, ``[...]``."""
        return (self._signal * self.precision).sum((-2, -1)) * self.noise

    def row_scores(self) -> Scores:
        """Of α, ``[..., U]``."""
        return _scores(self.weights.mT, self.precision.mT, self.rows, self.columns)

    def column_scores(self) -> Scores:
        """Of β, ``[..., V]``."""
        return _scores(self.weights, self.precision, self.columns, self.rows)

    def noise_scores(self) -> Scores:
        """Of σ², ``[...]``."""
        return Scores(power(self.weights).mean(-3).sum((-2, -1)), self.precision.sum((-2, -1)))


def _scores(weights: Tensor, precision: Tensor, own: Factor, other: Factor) -> Scores:
    """Of the factor whose axis is the last."""
    across = other.values.unsqueeze(-2)
    found = across @ power(weights @ own.atoms.conj().unsqueeze(-3)).mean(-3)
    return Scores(found.squeeze(-2), (across @ precision @ power(own.atoms)).squeeze(-2))


def real_copies(data: Tensor) -> Tensor:
    """Complex ``[..., P, I, J]`` as 2P real copies of equal covariance, which cost far less."""
    return torch.cat([data.real, data.imag], -3) * 2**0.5


def complex_copies(data: Tensor) -> Tensor:
    """The inverse of ``real_copies``."""
    return torch.complex(*(data * 0.5**0.5).chunk(2, -3))
