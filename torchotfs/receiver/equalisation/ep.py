"""Expectation propagation between the exact LMMSE solve and the constellation."""

from torch import Tensor

from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import received
from torchotfs.coding.qam import QAM
from torchotfs.receiver.equalisation.detector import Detector, posterior
from torchotfs.receiver.equalisation.lmmse import equalise_streams
from torchotfs.waveform.grid import Grid

SHRINKAGE = 1e-3, 0.95
"""Limits on posterior over extrinsic variance. At 0 and at 1 the next prior is degenerate."""


class EP(Detector):
    """Expectation propagation with one variance per frame and stream. It is differentiable.

    The model is ``y = Hx + n``, with each ``x_i`` uniform on the constellation and Gaussian noise
    of variance σ². The prior is replaced by ``x ~ CN(m, vI)``. An iteration solves
    ``(HᴴH + σ²I/v)(x − m) = Hᴴ(y − Hm)``, and sets m and v so that the posterior has the moments
    that it would have on the constellation (Minka, 2001; Céspedes et al., 2014).

    One variance keeps the channel matrix a band, so an iteration costs one ``LMMSE``. The
    symbols are extrinsic: LLRs follow from them and their variance ``[..., 1, 1]`` as usual.

    Args:
        grid: Frame size and pulse.
        qam: The constellation, or its bits per symbol. A link refuses another than it sends.
            By default it is the one that the link names, or else QPSK.
        iterations: LMMSE solves. With one, this is ``LMMSE``.
        damping: The share of each new message that is taken.
        assume_qpsk: If false, frames whose constellation nobody names are refused.

    Example:
        >>> import torch
        >>> identity = Taps(torch.ones(1, 1), range(1), range(1))
        >>> EP(Grid())(torch.ones(50, 50), identity, 0.25)[0].shape
        torch.Size([50, 50])
    """

    def __init__(
        self,
        grid: Grid,
        qam: QAM | int | None = None,
        iterations: int = 8,
        damping: float = 0.7,
        assume_qpsk: bool = True,
    ) -> None:
        super().__init__(grid, qam, iterations, damping, assume_qpsk)

    def _detect(
        self, y: Tensor, taps: Taps, noise: Tensor, guard: range, data: Tensor, qam: QAM
    ) -> tuple[Tensor, Tensor]:
        symbols, error = equalise_streams(self.grid, y, taps, noise, guard)
        mean, variance = y.new_zeros(()), noise.new_ones(())
        for _ in range(self.iterations - 1):
            soft, soft_var = posterior(qam, symbols / error, 1 / error)
            soft_var = (soft_var * data).mean((-2, -1), keepdim=True) / data.to(soft_var).mean()
            share = (soft_var / error).clamp(*SHRINKAGE)
            # The next prior is the posterior without what the solve itself has said.
            mean = mean + self.damping * ((soft - share * symbols) * data / (1 - share) - mean)
            variance = variance.lerp((share * error / (1 - share)).clamp_max(1), self.damping)

            spread = variance.sqrt()
            rest = y - received(self.grid, taps, mean)
            scaled = taps.with_values(taps.values * spread.unsqueeze(-4))
            symbols, error = equalise_streams(self.grid, rest, scaled, noise, guard)
            symbols, error = mean + spread * symbols, variance * error
        return symbols, error
