"""The Gaussian posterior of one matrix of amplitudes, seen through several separable maps.

Block b is ``Y_b = L_b·X·R_bᵀ + N_b``, with independent ``X[c, j] ~ CN(0, γ[c, j])`` and white noise
of unit variance. The variances γ need not be separable, so the covariance is factorised whole.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, power
from torchotfs.inference.evidence import Scores
from torchotfs.inference.gaussian import log_determinant, noisy_factor


class Block(NamedTuple):
    """L ``[r, C]``, R ``[D, J]``, and S independent copies of Y, ``[S, r, D]``."""

    left: Tensor
    right: Tensor
    data: Tensor


class Covariance:
    """Of the blocks' data, as a Cholesky factor, and what its inverse makes of them.

    Args:
        blocks: The first has a real L. If its R is real too, its part costs a quarter.
        variances: γ, ``[C, J]``.

    Attributes:
        size: Entries of one copy of all blocks.
        mean: Of X, ``[S, C, J]``.
        evidence: The log-likelihood up to a constant, in nats.
    """

    def __init__(self, blocks: list[Block], variances: Tensor) -> None:
        self._blocks, self._variances = blocks, variances
        self._sizes = sizes = [block.data[0].numel() for block in blocks]
        self.size, self._rights = sum(sizes), torch.cat([block.right for block in blocks])
        self._first = noisy_factor(self._between(blocks[0], *blocks[0][:2]))
        rest = blocks[0].data.new_zeros(sum(sizes), sum(sizes[1:]))
        for i, columns in enumerate(rest.split(sizes[1:], 1) if sizes[1:] else (), 1):
            columns.copy_(self._cross(*blocks[i][:2]))
        self._link = _solved(self._first, rest[: sizes[0]])
        self._rest = noisy_factor(rest[sizes[0] :] - self._link.mH @ self._link)
        white = self._whitened(torch.cat([block.data.flatten(1) for block in blocks], 1).mT)
        volume = log_determinant(self._first) + log_determinant(self._rest)
        self.evidence = -float(power(white.detach()).sum() + len(blocks[0].data) * volume)
        self._matches = (self._by_row(white) @ self._rights.to(white.dtype).conj()).movedim(0, 1)
        self.mean = self._matches * variances

    def explained(self, left: Tensor, right: Tensor) -> Tensor:
        """By how much the data lower the variance of ``left·X·rightᵀ``, summed over its entries."""
        return power(self._whitened(self._cross(left, right))).sum()

    @cached_property
    def scores(self) -> Scores:
        """Of γ, ``[C, J]``."""
        (left, right, data), count = self._blocks[0], len(self._rest)
        size = data.shape[1:]
        inverse = torch.cholesky_inverse(self._first).reshape(*size, *size).transpose(1, 2)
        pairs = (left[:, None] * left).flatten(0, 1).mT.to(inverse.dtype)
        alone = (pairs @ inverse.flatten(2).flatten(0, 1)).unflatten(1, (size[1], -1))
        expected = _quadratic(alone, right)
        if count:
            units = torch.nn.functional.pad(identity_like(self._rest), (0, 0, len(self._first), 0))
            parts = self._by_row(units)
            expected = expected + _quadratic(parts.mT @ parts.conj(), self._rights)
        return Scores(power(self._matches.detach()).mean(0), expected.clamp_min(0))

    def _cross(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance of all the data with ``left·X·rightᵀ``, both flattened."""
        return torch.cat([self._between(block, left, right) for block in self._blocks])

    def _whitened(self, x: Tensor) -> Tensor:
        """``[n, Q]`` through the factor's inverse."""
        top = _solved(self._first, x[: len(self._first)])
        return torch.cat([top, _solved(self._rest, x[len(top) :] - self._link.mH @ top)])

    def _by_row(self, white: Tensor) -> Tensor:
        """``[n, Q]`` through the inverse's adjoint and each block's Lᴴ: ``[C, Q, all D]``."""
        rest = _solved(self._rest, white[len(self._first) :], adjoint=True)
        top = _solved(self._first, white[: len(self._first)] - self._link @ rest, adjoint=True)
        parts = (
            _product(block.left.mH, x.reshape(len(block.left), -1))
            for block, x in zip(
                self._blocks, torch.cat([top, rest]).split(self._sizes), strict=True
            )
        )
        return torch.cat(list(parts), 1).unflatten(1, (-1, white.shape[1])).mT

    def _between(self, block: Block, left: Tensor, right: Tensor) -> Tensor:
        weighted = (block.right * self._variances.unsqueeze(1)).flatten(0, 1)
        lags = _product(weighted, right.mH).view(len(self._variances), -1)
        pairs = (block.left[:, None] * left.conj()).flatten(0, 1)
        both = _product(pairs, lags).view(len(block.left), len(left), -1, len(right))
        return both.transpose(1, 2).flatten(2).flatten(0, 1)


def _quadratic(matrices: Tensor, atoms: Tensor) -> Tensor:
    """``atom^H matrix atom`` ``[C, J]``."""
    return ((matrices @ atoms) * atoms.conj()).real.sum(1)


def _solved(factor: Tensor, x: Tensor, adjoint: bool = False) -> Tensor:
    solve = partial(torch.linalg.solve_triangular, factor.mH if adjoint else factor, upper=adjoint)
    return _mapped(solve, x, factor)


def _product(matrix: Tensor, x: Tensor) -> Tensor:
    return _mapped(matrix.matmul, x, matrix)


def _mapped(linear: Callable[[Tensor], Tensor], x: Tensor, matrix: Tensor) -> Tensor:
    """A ``linear`` map of ``x`` ``[n, Q]``. If its ``matrix`` is real, it works in real numbers."""
    if matrix.is_complex() or not x.is_complex():
        return linear(x.to(matrix.dtype))
    parts = linear(torch.view_as_real(x.resolve_conj()).flatten(1))
    return torch.complex(parts[:, ::2], parts[:, 1::2])
