"""The obvious ways to equalise and decode, against which ``compare/speed`` times ours."""

import torch
from torch import Tensor

from torchotfs._support import sionna
from torchotfs._support.numerics import indices
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import twist
from torchotfs.coding.nr import NRCode
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.zak import to_frame, to_samples

OBVIOUS = "obvious"


def dense_lmmse(grid: Grid, y: Tensor, taps: Taps, noise_var: float) -> tuple[Tensor, Tensor]:
    """``LMMSE`` of one frame through the MN × MN matrix and its Cholesky factor."""
    q, k = indices(range(grid.size), y.device), indices(taps.delay, y.device)
    gains = taps.values @ twist(grid, indices(taps.doppler, y.device), q, y.dtype)
    matrix = y.new_zeros(grid.size, grid.size)
    matrix.index_put_([(k[:, None] + q) % grid.size, q], gains, accumulate=True)
    gram = matrix.mH @ matrix
    gram.diagonal().add_(noise_var)
    factor = torch.linalg.cholesky(gram)
    x = torch.cholesky_solve(matrix.mH @ to_samples(y)[:, None], factor)[:, 0]
    error = noise_var * torch.cholesky_inverse(factor).diagonal().real.mean()
    return to_frame(x, grid) / (1 - error), error / (1 - error)


class SionnaCode:
    """The calls of an ``NRCode`` on Sionna's blocks, with their defaults."""

    def __init__(self, code: NRCode) -> None:
        phy, order = sionna.phy(), code.bits_per_symbol
        where = {"precision": "single", "device": "cpu"}
        with sionna.building():
            coded_bits = code.num_symbols * order
            self.encoder = phy.nr.TBEncoder(code.info_bits, coded_bits, code.rate, order, **where)
            self.decoder = phy.nr.TBDecoder(self.encoder, **where)
            self.mapper = phy.mapping.Mapper("qam", order, **where)
            self.demapper = phy.mapping.Demapper("app", "qam", order, **where)

    def encode(self, bits: Tensor) -> Tensor:
        """Bits ``[B, info_bits]`` to symbols."""
        return self.mapper(self.encoder(bits.float()))

    def decode(self, symbols: Tensor, error_var: Tensor) -> tuple[Tensor, Tensor]:
        """Bits, and whether their CRC holds."""
        return self.decoder(self.demapper(symbols, error_var))
