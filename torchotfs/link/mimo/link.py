"""The link with several antennas at both ends: one stream per transmit antenna."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import convolve
from torchotfs.coding.qam import QAM
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.single import NEGLIGIBLE, Link
from torchotfs.receiver.equalisation.lmmse import equalise_streams
from torchotfs.receiver.estimation.pilot import Estimate
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts.point import Layout, PointPilot

MAX_ANTENNAS = 4


class MimoLink(Link):
    """A ``Link`` whose paths are ``[..., R, T, P]``, as from ``between_arrays``.

    The T streams share the frame's energy and one transport block. Their pilots share the
    guard, spread evenly along Doppler. Received frames are ``[..., R, F, M, N]``, and estimates
    and beliefs ``[..., R, T, F, K, L]``.

    Args:
        layout: Of each stream.
        tpnr_db: Over all streams, at one receive antenna. A tensor broadcasts to ``[..., F]``.
        streams: T, up to 4.
    """

    def __init__(self, layout: Layout, tpnr_db: float | Tensor, streams: int) -> None:
        super().__init__(layout, tpnr_db)
        self.streams = checks.whole("streams", streams, 1, MAX_ANTENNAS)
        self.num_symbols = streams * layout.num_symbols
        if isinstance(layout, PointPilot):
            # The pulses' tails may overlap, but not the paths of two pilots.
            reach = (self.grid.doppler_bins // streams - 2) // 2
            if streams > 1 and reach < (layout.max_doppler or 0) * self.grid.duration + 1:
                raise ValueError(
                    f"{streams} pilots do not fit into {self.grid.doppler_bins} "
                    "Doppler bins at this max_doppler"
                )
            self._shifts = [t * self.grid.doppler_bins // streams for t in range(streams)]

    def believe(self, y: Tensor) -> Belief:
        rows = self.estimator.rows
        estimate = self._read(as_frame("y", y, self.grid)[..., rows.start : rows.stop, :])
        return Belief(estimate.denoised, estimate.error, estimate.noise_var)

    def equalise(
        self, y: Tensor, belief: Belief | None = None, qam: QAM | None = None
    ) -> tuple[Tensor, Tensor]:
        """As ``Link.equalise``. The streams follow each other, each symbol with its variance."""
        symbols, variance = super().equalise(y, belief, qam)
        return symbols.flatten(-2), variance.expand(symbols.shape).flatten(-2)

    def _links_of(self, batch: torch.Size) -> torch.Size:
        if len(batch) < 2 or batch[-1] != self.streams:
            raise ValueError(
                f"paths must have shape [..., R, {self.streams}, P], got the batch {list(batch)}"
            )
        return batch[:-2]

    def _at_antennas(self, x: Tensor, axes: int) -> Tensor:
        return x.unflatten(-1, (*[1] * axes, -1)) if x.ndim else x

    def _pilots(self, like: Tensor) -> Tensor:
        """Each stream's, ``[T, 1, M, N]``."""
        pilot = self.estimator.layout.pilot(like)
        return torch.stack([pilot.roll(shift, -1) for shift in self._shifts]).unsqueeze(1)

    def _through(self, taps: Taps, symbols: Tensor, rows: range) -> Tensor:
        symbols = checks.trailing_shape("symbols", symbols, [self.num_symbols], "of all streams")
        x = self.layout(torch.atleast_2d(symbols).unflatten(-1, (self.streams, -1)))
        x = x.transpose(-3, -4)
        if isinstance(self.layout, PointPilot):
            x = x - self.layout.pilot(x) + self._pilots(x)
        return convolve(self.grid, taps, x.unsqueeze(-5) * self.streams**-0.5, rows).sum(-4)

    def _read(self, strip: Tensor) -> Estimate:
        # Each pilot has its share of the energy, and so sees the noise that much louder.
        each = self.estimator.read(strip * self.streams**0.5, self._shifts)
        taps = [
            Taps(x.values.movedim(0, -4), x.delay, x.doppler) for x in (each.taps, each.denoised)
        ]
        tap_var, error, noise_var = (
            x.movedim(0, -2) for x in (each.tap_var, each.error, each.noise_var)
        )
        return Estimate(taps[0], tap_var, taps[1], error, noise_var / self.streams)

    def _without_pilot(self, y: Tensor, taps: Taps) -> Tensor:
        return y - convolve(self.grid, taps, self._pilots(y)).sum(-4) * self.streams**-0.5

    def _equalised(self, y: Tensor, belief: Belief) -> tuple[Tensor, Tensor]:
        """Frames ``[..., F, T, M, N]`` and their variances."""
        noise = checks.as_variance("noise_var", belief.noise_var, y)
        error = checks.as_variance("error", belief.error, y)
        shape = torch.broadcast_shapes(belief.taps.batch_shape, noise.shape, error.shape)
        energy = self.layout.symbol_energy / self.streams
        noise = noise.expand(shape).mean((-3, -2)) / energy + error.expand(shape).sum(-2).mean(-2)
        taps = trimmed(belief.taps, NEGLIGIBLE / self.streams * noise.detach()[..., None, None, :])
        batch = checks.broadcast(y=y.shape[:-2], belief=(*shape[:-2], shape[-1]))
        y = y.expand(*batch, -1, -1).transpose(-3, -4) * self.streams**0.5
        taps = taps.with_values(taps.values.movedim(-3, -5))
        return equalise_streams(self.grid, y, taps, noise, self.layout.guard)

    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` that carries what the streams carry on average."""
        silence = as_belief(belief).taps.values.new_zeros(self.grid.shape)
        variance = self._equalised(silence, belief)[1]
        return (1 / variance).log1p().mean((-3, -2, -1)).expm1()
