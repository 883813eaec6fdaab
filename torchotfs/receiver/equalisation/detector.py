"""What the equalisers that know the constellation share."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, nonzero, uncompiled
from torchotfs.channel.noise import per_frame
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.coding.qam import QAM
from torchotfs.receiver.equalisation.lmmse import NOISE_FLOOR
from torchotfs.waveform.grid import Grid, as_frame

_SENT: ContextVar[QAM | None] = ContextVar("constellation", default=None)


@contextmanager
def constellation(qam: QAM | None) -> Iterator[None]:
    """Tell ``qam`` to every ``Detector`` that is called within, even from a user's equaliser."""
    token = _SENT.set(_SENT.get() if qam is None else qam)
    try:
        yield
    finally:
        _SENT.reset(token)


class Detector(nn.Module):
    """An iterative equaliser for QAM, with the call of ``LMMSE``. ``EP`` gives the arguments."""

    def __init__(
        self, grid: Grid, qam: QAM | int | None, iterations: int, damping: float, assume_qpsk: bool
    ) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)
        self.qam = qam if qam is None or isinstance(qam, QAM) else QAM(checks.whole("qam", qam))
        self.iterations = checks.whole("iterations", iterations)
        if not (isinstance(damping, int | float) and 0 < damping <= 1):
            raise ValueError(f"damping must lie in (0, 1], got {damping!r}")
        self.damping, self.assume_qpsk = damping, assume_qpsk

    @uncompiled
    def forward(
        self, y: Tensor, taps: Taps, noise_var: float | Tensor, guard: range = range(0)
    ) -> tuple[Tensor, Tensor]:
        """Extrinsic symbols ``[..., M, N]`` and their error variance. See ``LMMSE.forward``."""
        y, taps = as_frame("y", y, self.grid), as_taps("taps", taps)
        y = y.to(torch.promote_types(y.dtype, taps.values.dtype))
        batch = checks.broadcast(y=y.shape[:-2], taps=taps.batch_shape)
        noise = per_frame("noise_var", noise_var, y, batch)[..., None, None, None]
        symbols, variance = self.of_streams(y.unsqueeze(-3), taps[..., None, None], noise, guard)
        return symbols[..., 0, :, :], variance[..., 0, :, :]

    @full_precision
    def of_streams(
        self, y: Tensor, taps: Taps, noise_var: Tensor, guard: range
    ) -> tuple[Tensor, Tensor]:
        """The same for T streams at R antennas, in the shapes that ``MimoLink`` describes."""
        rows = indices(range(self.grid.delay_bins), y.device).unsqueeze(-1)
        data = (rows < checks.instance("guard", guard, range).start) | (rows >= guard.stop)
        if not data.any():
            raise ValueError(f"guard must leave a delay bin for data, got {guard}")
        # The result does not depend on this scale, which keeps faint channels from underflow.
        values, eps = taps.values.to(y.dtype), torch.finfo(y.dtype).eps
        peak = nonzero(values.detach().abs().amax((-4, -3, -2, -1)))[..., None, None, None]
        taps = taps.with_values(values / peak.unsqueeze(-1))
        least = NOISE_FLOOR * eps * taps.energy().sum((-2, -1)).clamp_min(1)
        noise = torch.maximum((noise_var / peak / peak)[..., 0, 0, 0], least).clamp_max(eps**-2)
        return self._detect(y / peak, taps, noise, guard, data, self._constellation())

    def _detect(
        self, y: Tensor, taps: Taps, noise: Tensor, guard: range, data: Tensor, qam: QAM
    ) -> tuple[Tensor, Tensor]:
        """As ``equalise_streams``. ``data`` ``[M, 1]`` marks the delay bins outside the guard."""
        raise NotImplementedError

    def _constellation(self) -> QAM:
        name, own, sent = type(self).__name__, self.qam, _SENT.get()
        if own is not None and sent is not None and own.bits_per_symbol != sent.bits_per_symbol:
            raise ValueError(
                f"{name} was built for {own.bits_per_symbol} bits per symbol, but the frames "
                f"carry {sent.bits_per_symbol}; without its qam it follows the link"
            )
        if own is None and sent is None and not self.assume_qpsk:
            raise ValueError(f"this run cannot tell {name} its constellation: set qam in init_args")
        return own or sent or QAM(2)


def posterior(qam: QAM, weighted: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of a point of likelihood ``exp(2 Re(weighted·x*) − precision·|x|²)``."""
    levels = qam.levels(precision.dtype, precision.device)
    parts = torch.view_as_real(weighted)
    if len(levels) == 2:
        mean = levels[0] * (2 * levels[0] * parts).tanh()
        spread = (levels[0] - mean) * (levels[0] + mean)
    else:
        chance = chances(qam, weighted, precision)
        levels = levels.view(-1, *[1] * parts.ndim)
        mean = (chance * levels).sum(0)
        spread = (chance * (levels - mean).square()).sum(0)
    if qam.bits_per_symbol == 1:
        return mean[..., 0].to(weighted.dtype), spread[..., 0]
    return torch.view_as_complex(mean.contiguous()), spread[..., 0] + spread[..., 1]


def chances(qam: QAM, weighted: Tensor, precision: Tensor) -> Tensor:
    """Of each level on both axes, ``[levels, ..., 2]``, under that likelihood."""
    parts = torch.view_as_real(weighted)
    levels = qam.levels(parts.dtype, parts.device).view(-1, *[1] * parts.ndim)
    return (levels * (2 * parts - levels * precision.unsqueeze(-1))).softmax(0)
