"""Equalising at the transmitter, so that the terminal needs one tap."""

from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import full_precision, indices, nonzero, power, uncompiled
from torchotfs.channel.effective import Channel, as_channel
from torchotfs.channel.taps import Taps, as_taps, trimmed
from torchotfs.channel.twisted import adjoint, compose, convolve
from torchotfs.coding.nr import NRCode
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.single import NEGLIGIBLE, Link
from torchotfs.link.stand_ins import random_qpsk
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.equalisation.whitening import ACCURACY, whitening_filter
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import Layout
from torchotfs.waveform.pulses.shapes import RRC

KNOWN_SYMBOLS = 50
"""They fix the tap so well that it costs 0.1 dB, and take 2 % of the paper's frame."""

KNOWN_SEED = 0
"""Of the known symbols' values, on which both ends agree."""

USELESS = 1e12
"""The error variance of a frame that shows no tap at all."""


class Precoder(nn.Module):
    """The MMSE transmit filter ``Hᴴ(HHᴴ + σ²I)⁻¹``, scaled to an energy of MN in every frame.

    That matrix equals the equaliser's ``(HᴴH + σ²I)⁻¹Hᴴ``, so the same banded solve gives it.
    Pulses that overlap are first made orthonormal, so that the energy is that on the air.

    Example:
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


class PrecodedLink(Link):
    """A downlink whose terminal knows nothing of the channel but what a few known symbols show.

    A frame goes through ``precode``, ``send`` and ``detect``.

    Args:
        grid: Frame size and pulse.
        tpnr_db: As for ``Link``.
        interference: As for ``Link``.
        known_symbols: Bins that carry no data. They are precoded like the rest.

    Attributes:
        num_symbols: Data symbols per frame.

    Example:
        >>> from torchotfs import Paths
        >>> link, paths = PrecodedLink(Grid(), tpnr_db=18), Paths([1, 0.5j], [0, 1e-6], [0, 400])
        >>> code, belief = NRCode(10, link.num_symbols), link.perfect(paths, [[0, 0]])
        >>> link(paths, [[0, 0]], code, torch.ones(1, code.info_bits), belief, seed=0)[1]
        tensor([True])
    """

    _FIXED: ClassVar[dict[str, str]] = Link._FIXED | {
        "layout": "its frames are precoded whole",
        "num_symbols": "assign known_symbols",
        "estimator": "its terminal estimates one tap; give it to the link that sounds",
        "equaliser": "its terminal divides by one tap; assign a precoder",
    }

    def __init__(
        self,
        grid: Grid,
        tpnr_db: float | Tensor,
        interference: bool = False,
        known_symbols: int = KNOWN_SYMBOLS,
    ) -> None:
        super().__init__(Layout(grid), tpnr_db, interference)
        self._sealed = False
        self.known_symbols, self.precoder = known_symbols, Precoder(grid)
        self._sealed = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "known_symbols":
            # One symbol gives the tap, and a second the variance.
            value = checks.whole(name, value, 2, self.grid.size - 1)
            vars(self)["num_symbols"] = self.grid.size - value
        super().__setattr__(name, value)

    @uncompiled
    def forward(
        self,
        paths: Channel,
        frames: checks.Frames,
        code: NRCode,
        bits: Tensor,
        belief: Belief | None = None,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> tuple[Tensor, Tensor]:
        """As ``Link``, but ``belief`` is the transmitter's, and is required."""
        belief = as_belief(belief)
        symbols = checks.instance("code", code, NRCode).encode(bits, as_channel(paths).gain.dtype)
        bins, _ = self.precode(symbols, belief)
        y = self.send(paths, frames, bins, generator=generator, seed=seed)
        return code.decode(*self.detect(y))

    @uncompiled
    def precode(self, symbols: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        """Add the known symbols to ``symbols`` ``[..., F, num_symbols]``, and precode them all.

        Returns:
            The bins ``[..., F, MN]`` for ``send``, and their ``expected_sinr`` ``[..., F]``.
        """
        symbols = checks.as_complex("symbols", symbols)
        checks.trailing_shape("symbols", symbols, [self.num_symbols], "one per data bin")
        belief = as_belief(belief)
        known = self._known(symbols).expand(*symbols.shape[:-1], -1)
        x = torch.cat([known, symbols], -1)[..., self._order(symbols.device).argsort()]
        noise = checks.as_variance("noise_var", belief.noise_var, x)
        noise = noise + checks.as_variance("error", belief.error, x)
        taps = trimmed(belief.taps, NEGLIGIBLE * noise.detach())
        frame, sinr = self.precoder(self.layout(x), taps, noise[..., None, None])
        return self.layout.extract(frame), sinr

    @uncompiled
    def detect(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Divide received frames ``[..., F, M, N]`` by the tap that their known symbols show.

        Returns:
            Symbols ``[..., F, num_symbols]``, and their error variance ``[..., F, 1]``.
        """
        y, count = as_frame("y", y, self.grid), self.known_symbols
        bins = self.layout.extract(y)[..., self._order(y.device)]
        readings = bins[..., :count] * self._known(y).conj()
        tap = readings.mean(-1, keepdim=True)
        # The fit hides one part in `count` of the scatter, and the tap's error adds as much.
        scatter = power(readings - tap).mean(-1, keepdim=True) * (count + 1) / (count - 1)
        variance = (scatter / nonzero(power(tap))).masked_fill(tap == 0, USELESS)
        return bins[..., count:] / nonzero(tap), variance

    def _known(self, like: Tensor) -> Tensor:
        return random_qpsk(KNOWN_SEED, (self.known_symbols,), like)

    def _order(self, device: torch.device) -> Tensor:
        """The flat bins, first the known ones, which run evenly from corner to corner."""
        step = indices(range(self.known_symbols), device)
        known = step * (self.grid.size - 1) // (self.known_symbols - 1)
        is_data = step.new_ones(self.grid.size).index_fill(0, known, 0)
        return is_data.argsort(stable=True)
