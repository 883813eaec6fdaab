"""The covariance of an item's blocks under given spectra, and what its inverse makes of them."""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, power
from torchotfs.predict.spectrum.process.blocks import Block


class Covariance:
    """Of the blocks' data, as a Cholesky factor. The row comes first, since it may be real.

    Args:
        blocks: The data.
        atoms: Of each block, ``[D, J]``.
        spectra: The variance of x, ``[C, J]``.

    Attributes:
        white: The whitened data, ``[n, S]``.
        likelihood: Of the data, in nats.
    """

    def __init__(self, blocks: list[Block], atoms: list[Tensor], spectra: Tensor) -> None:
        self.blocks, self.atoms, self.spectra = blocks, atoms, spectra
        self._sizes = sizes = [block.data[0].numel() for block in blocks]
        self._row = _factor(self._between(0, blocks[0].delay, atoms[0]))
        rest = blocks[0].data.new_zeros(sum(sizes), sum(sizes[1:]))
        for i, columns in enumerate(rest.split(sizes[1:], 1) if sizes[1:] else (), 1):
            columns.copy_(self.cross(blocks[i].delay, atoms[i]))
        self._link = _solved(self._row, rest[: sizes[0]])
        self._rest = _factor(rest[sizes[0] :] - self._link.mH @ self._link)
        self.white = self.whitened(torch.cat([block.data.flatten(1) for block in blocks], 1).mT)
        volume = 2 * sum(x.diagonal().real.log().sum() for x in (self._row, self._rest))
        self.likelihood = -float(power(self.white.detach()).sum() + len(blocks[0].data) * volume)

    def cross(self, delay: Tensor, atoms: Tensor) -> Tensor:
        """Between all the data and ``delay · x · atoms^T``, both flattened."""
        return torch.cat([self._between(i, delay, atoms) for i in range(len(self.blocks))])

    def whitened(self, x: Tensor) -> Tensor:
        """``[n, Q]`` through the factor's inverse."""
        top = _solved(self._row, x[: len(self._row)])
        return torch.cat([top, _solved(self._rest, x[len(top) :] - self._link.mH @ top)])

    def matches(self) -> Tensor:
        """``[S, C, J]``, which times ``spectra`` is the posterior mean of x."""
        atoms = torch.cat(self.atoms).to(self.white.dtype)
        return (self._by_cluster(self.white) @ atoms.conj()).movedim(0, 1)

    @cached_property
    def expected(self) -> Tensor:
        """The mean power ``[C, J]`` of one item of ``matches``, were ``spectra`` true."""
        delay, size, count = self.blocks[0].delay, self.blocks[0].data.shape[1:], len(self._rest)
        inverse = torch.cholesky_inverse(self._row).reshape(*size, *size).transpose(1, 2)
        pairs = (delay[:, None] * delay).flatten(0, 1).mT.to(inverse.dtype)
        alone = (pairs @ inverse.flatten(2).flatten(0, 1)).unflatten(1, (size[1], -1))
        expected = _quadratic(alone, self.atoms[0])
        if count:
            units = torch.nn.functional.pad(identity_like(self._rest), (0, 0, len(self._row), 0))
            parts = self._by_cluster(units)
            expected = expected + _quadratic(parts.mT @ parts.conj(), torch.cat(self.atoms))
        return expected.clamp_min(0)

    def _by_cluster(self, white: Tensor) -> Tensor:
        """``[n, Q]`` through the inverse's adjoint and each cluster's taps: ``[C, Q, all D]``."""
        rest = _solved(self._rest, white[len(self._row) :], adjoint=True)
        top = _solved(self._row, white[: len(self._row)] - self._link @ rest, adjoint=True)
        parts = (
            _product(block.delay.mH, x.reshape(len(block.delay), -1))
            for block, x in zip(self.blocks, torch.cat([top, rest]).split(self._sizes), strict=True)
        )
        return torch.cat(list(parts), 1).unflatten(1, (-1, white.shape[1])).mT

    def _between(self, index: int, delay: Tensor, atoms: Tensor) -> Tensor:
        own, taps = self.atoms[index], self.blocks[index].delay
        weighted = (own * self.spectra.unsqueeze(1)).flatten(0, 1)
        lags = _product(weighted, atoms.mH).view(len(self.spectra), -1)
        pairs = (taps[:, None] * delay.conj()).flatten(0, 1)
        both = _product(pairs, lags).view(len(taps), len(delay), len(own), len(atoms))
        return both.transpose(1, 2).flatten(2).flatten(0, 1)


def _quadratic(matrices: Tensor, atoms: Tensor) -> Tensor:
    """``atom^H matrix atom`` ``[C, J]``."""
    return ((matrices @ atoms) * atoms.conj()).real.sum(1)


def _factor(covariance: Tensor) -> Tensor:
    covariance.diagonal().add_(1)
    return torch.linalg.cholesky(covariance)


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
