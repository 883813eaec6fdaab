"""A constellation whose points can be learned."""

import torch
from torch import Tensor, nn

from torchotfs._support.numerics import full_precision, indices, power
from torchotfs.coding.qam import QAM, as_estimates, by_symbol


class Constellation(nn.Module):
    """Free points with fixed bit labels and unit mean energy. It starts as ``QAM``.

    Args:
        bits_per_symbol: 2, 4, 6, 8 or 10.
    """

    def __init__(self, bits_per_symbol: int) -> None:
        super().__init__()
        self.bits_per_symbol = bits_per_symbol
        start = QAM(bits_per_symbol).map(self._labels(torch.device("cpu"))).squeeze(-1)
        # Real pairs, since a complex parameter would not follow ``.double()``.
        self.coordinates = nn.Parameter(torch.view_as_real(start).clone())

    def _labels(self, device: torch.device) -> Tensor:
        """The bits ``[points, bits_per_symbol]`` of each point."""
        point = indices(range(2**self.bits_per_symbol), device).unsqueeze(-1)
        return point >> indices(range(self.bits_per_symbol), device) & 1

    @property
    def points(self) -> Tensor:
        """Complex ``[2 ** bits_per_symbol]``."""
        points = torch.view_as_complex(self.coordinates)
        return points / power(points).mean().sqrt()

    def forward(self, bits: Tensor) -> Tensor:
        """Bits ``[..., S · bits_per_symbol]`` to symbols ``[..., S]``."""
        groups = by_symbol(bits, self.bits_per_symbol).long()
        return self.points[(groups << indices(range(self.bits_per_symbol), groups.device)).sum(-1)]

    @full_precision
    def llrs(self, symbols: Tensor, error_var: float | Tensor) -> Tensor:
        """Exact ``log P(1)/P(0)``, ``[..., S · bits_per_symbol]``."""
        symbols, variance = as_estimates(symbols, error_var)
        logits = -power(symbols.unsqueeze(-1) - self.points) / variance.unsqueeze(-1)
        # For each bit, the points where it is 0 and then those where it is 1.
        halves = self._labels(symbols.device).T.argsort(stable=True).unflatten(-1, (2, -1))
        return logits[..., halves].logsumexp(-1).diff().flatten(-3)
