"""The transmit filter that leaves a terminal with one tap."""

from dataclasses import replace

from torch import Tensor, nn

from torchotfs._support.numerics import full_precision, nonzero, power
from torchotfs.channel.taps import Taps, as_taps, trimmed
from torchotfs.channel.twisted import adjoint, compose, convolve
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.equalisation.whitening import ACCURACY, whitening_filter
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.pulses.shapes import RRC


class Precoder(nn.Module):
    """The MMSE transmit filter ``Hᴴ(HHᴴ + σ²I)⁻¹``, scaled to an energy of MN in every frame.

    That matrix equals the equaliser's ``(HᴴH + σ²I)⁻¹Hᴴ``, so the same banded solve gives it.
    Pulses that overlap are first made orthonormal, so that the energy is that on the air.

    Example:
        >>> import torch
        >>> doubling = Taps(torch.full((1, 1), 2.0), range(1), range(1))
        >>> frame, sinr = Precoder(Grid())(torch.ones(50, 50), doubling, 0.25)
        >>> round(float(sinr))
        16
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        # The terminal filters nothing, so the colour of its noise plays no part.
        self.grid, self.solver = grid, LMMSE(replace(grid, pulse=RRC()))

    @full_precision
    def forward(self, x: Tensor, taps: Taps, noise_var: float | Tensor) -> tuple[Tensor, Tensor]:
        """Precode frames.

        Args:
            x: Unit-energy symbols, complex ``[..., M, N]``.
            taps: The channel that the frames will meet, ``[..., K, L]``.
            noise_var: σ²: the terminal's noise, plus the squared error of the taps. A float, or
                one per frame as ``[...]`` or ``[..., 1, 1]``.

        Returns:
            The frames to send ``[..., M, N]``, and the linear SINR ``[...]`` that one tap then
            gives. Where ``x`` or the taps are all zero, nothing is sent.
        """
        grid, x, taps = self.grid, as_frame("x", x, self.grid), as_taps("taps", taps)
        if not grid.pulse.white:
            # The pulses overlap as the matched filter's noise does, so one filter undoes both.
            separate = adjoint(grid, whitening_filter(grid, x.device)).to(taps.values.dtype)
            taps = compose(grid, taps, separate)
            taps = trimmed(taps, ACCURACY**2 * taps.energy().detach())
        frame, error_var = self.solver(x, taps, noise_var)
        # The equaliser's gain is the inverse of the channel's, whose square could overflow.
        frame = frame / nonzero(frame.detach().abs().amax((-2, -1), keepdim=True))
        frame = frame / nonzero(power(frame).mean((-2, -1), keepdim=True)).sqrt()
        frame = frame if grid.pulse.white else convolve(grid, separate, frame)
        return frame, 1 / error_var[..., 0, 0]
