"""The link with several antennas at both ends: one stream per transmit antenna."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.taps import Taps, trimmed
from torchotfs.channel.twisted import convolve
from torchotfs.coding.qam import QAM
from torchotfs.link.belief import Belief, as_belief
from torchotfs.link.single import NEGLIGIBLE, Link
from torchotfs.link.stand_ins import typical_frames
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.detector import Detector, constellation
from torchotfs.receiver.equalisation.lmmse import LMMSE, equalise_streams
from torchotfs.receiver.estimation.bounded import SpanEstimator
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.layouts.base import Layout, sent_pilot

MAX_ANTENNAS = 4


class MimoLink(Link):
    """A ``Link`` whose paths are ``[..., R, T, P]``, as from ``between_arrays``.

    The T streams share the frame's energy and one transport block. The layout keeps their
    pilots apart. Received frames are ``[..., R, F, M, N]``, and estimates
    and beliefs ``[..., R, T, F, K, L]``.

    Args:
        layout: Of each stream.
        tpnr_db: Over all streams, at one receive antenna. A tensor broadcasts to ``[..., F]``.
        streams: T, up to 4.
        estimator: One for several streams says so by an attribute ``streams`` of T. It takes
            received frames, and returns each pair of antennas' taps.
        equaliser: The same. It takes ``y`` ``[..., R, M, N]``, taps ``[..., R, T, K, L]`` and
            ``noise_var`` ``[..., 1, 1, 1]``, and returns symbols ``[..., T, M, N]``.
        iterations: As for ``Link``. Each stream has its own variance in a round.
    """

    _FIXED: ClassVar[dict[str, str]] = Link._FIXED | {"streams": "build a new link"}

    def __init__(
        self,
        layout: Layout,
        tpnr_db: float | Tensor,
        streams: int,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        self.streams = checks.whole("streams", streams, 1, MAX_ANTENNAS)
        super().__init__(layout, tpnr_db, False, estimator, equaliser, iterations)

    @uncompiled
    def equalise(
        self, y: Tensor, belief: Belief | None = None, qam: QAM | None = None
    ) -> tuple[Tensor, Tensor]:
        """As ``Link.equalise``. The streams follow each other, each symbol with its variance."""
        symbols, variance = super().equalise(y, belief, qam)
        return symbols.flatten(-2), variance.expand(symbols.shape).flatten(-2)

    def _symbols_of(self, layout: Layout) -> int:
        layout.pilots(self.streams, sent_pilot(layout))
        return self.streams * layout.num_symbols

    def _check_assignment(self, name: str, value: Any) -> None:
        super()._check_assignment(name, value)
        if name == "interference" and value:
            raise ValueError("MimoLink does not model interference between frames")
        if name in ("estimator", "equaliser") and value is not None:
            self._is_ours(name, parts.as_part(name, value))

    def _is_ours(self, role: str, part: object) -> bool:
        """Whether ``part`` is one that the link extends to streams. Any other must know of them."""
        whole = any(parts.behaves_as(part, kind) for kind in (LMMSE, SpanEstimator))
        if whole or parts.behaves_as(part, PilotEstimator, "cancel"):
            return True
        if getattr(part, "streams", None) != self.streams and not parts.behaves_as(part, Detector):
            raise ValueError(
                f"the {role} {parts.name_of(part)} cannot serve a MimoLink: one that handles "
                f"its shapes says so by an attribute streams = {self.streams}"
            )
        return False

    def _links_of(self, batch: torch.Size) -> torch.Size:
        if len(batch) < 2 or batch[-1] != self.streams:
            raise ValueError(
                f"paths must have shape [..., R, {self.streams}, P], got the batch {list(batch)}"
            )
        return batch[:-2]

    def _at_antennas(self, x: Tensor, axes: int) -> Tensor:
        return x.unflatten(-1, (*[1] * axes, -1)) if x.ndim else x

    def _through(self, taps: Taps, symbols: Tensor, rows: range) -> Tensor:
        symbols = checks.trailing_shape("symbols", symbols, [self.num_symbols], "of all streams")
        x = self._sent(torch.atleast_2d(symbols).unflatten(-1, (self.streams, -1)))
        return convolve(self.grid, taps, x.transpose(-3, -4).unsqueeze(-5), rows).sum(-4)

    def _sent(self, symbols: Tensor) -> Tensor:
        x = self.layout(symbols)
        if self.layout.has_pilot:
            x = x - sent_pilot(self.layout, x) + self.layout.pilots(self.streams, x)
        return x * self.streams**-0.5

    def _antennas_last(self, x: Tensor, antennas: int, core: int) -> Tensor:
        return x.movedim(-1 - core, -1 - core - antennas)

    def _antennas_first(self, x: Tensor, antennas: int) -> Tensor:
        return x.unsqueeze(-3)

    def _estimate(self, y: Tensor) -> Estimate:
        estimator = self.estimator
        if self._is_ours("estimator", estimator) and isinstance(estimator, SpanEstimator):
            each = estimator.read(y.transpose(-3, -4), self.streams)
            taps = [x.with_values(x.values.movedim(-5, -3)) for x in (each.taps, each.denoised)]
            rest = [x.movedim(-3, -1) for x in (each.tap_var, each.error, each.noise_var)]
            return Estimate(taps[0], rest[0], taps[1], rest[1], rest[2])
        if self._is_ours("estimator", estimator) and isinstance(estimator, PilotEstimator):
            return self._read(estimator, y[..., estimator.rows.start : estimator.rows.stop, :])
        return parts.checked_estimate(estimator, y, (*y.shape[:-3], self.streams, y.shape[-3]))

    def _read(self, estimator: PilotEstimator, strip: Tensor) -> Estimate:
        # Each pilot has its share of the energy, and so sees the noise that much louder.
        each = estimator.read(strip * self.streams**0.5, self.layout.pilot_shifts(self.streams))
        taps = [
            Taps(x.values.movedim(0, -4), x.delay, x.doppler) for x in (each.taps, each.denoised)
        ]
        tap_var, error, noise_var = (
            x.movedim(0, -2) for x in (each.tap_var, each.error, each.noise_var)
        )
        return Estimate(taps[0], tap_var, taps[1], error, noise_var / self.streams)

    def _without_pilot(self, y: Tensor, taps: Taps) -> Tensor:
        pilots = self.layout.pilots(self.streams, y).unsqueeze(1)
        return y - convolve(self.grid, taps, pilots).sum(-4) * self.streams**-0.5

    def _equalised(self, y: Tensor | None, belief: Belief) -> tuple[Tensor, Tensor]:
        """Frames ``[..., F, T, M, N]`` and their variances."""
        typical, y = y is None, belief.taps.values.new_zeros(self.grid.shape) if y is None else y
        noise = checks.as_variance("noise_var", belief.noise_var, y)
        error = self._error_of(belief, y)
        shape = torch.broadcast_shapes(belief.taps.batch_shape, noise.shape, error.shape)
        energy = self.layout.symbol_energy / self.streams
        noise = noise.expand(shape).mean((-3, -2)) / energy + error.expand(shape).sum(-2).mean(-2)
        taps = trimmed(belief.taps, NEGLIGIBLE / self.streams * noise.detach()[..., None, None, :])
        batch = checks.broadcast(y=y.shape[:-2], belief=(*shape[:-2], shape[-1]))
        y = y.expand(*batch, -1, -1).transpose(-3, -4) * self.streams**0.5
        taps = taps.with_values(taps.values.movedim(-3, -5))
        if self._is_ours("equaliser", self.equaliser):
            return equalise_streams(self.grid, y, taps, noise, self.layout.guard)
        frames, noise = y.shape[:-3], noise[..., None, None, None]
        y = typical_frames(self.layout, taps, noise) if typical else y.contiguous()
        taps = taps.with_values(taps.values.to(y.dtype).expand(*frames, -1, -1, -1, -1))
        call: Any = self.equaliser
        call = call.of_streams if parts.behaves_as(call, Detector) else call
        result = call(y, taps, noise.expand(*frames, 1, 1, 1), self.layout.guard)
        like = y.new_empty(*frames, self.streams, *self.grid.shape)
        return parts.checked_symbols(self.equaliser, result, like)

    @uncompiled
    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` that carries what the streams carry on average."""
        with constellation(QAM(2)):
            variance = self._of_data(self._equalised(None, as_belief(belief))[1])
        return (1 / variance).log1p().mean((-2, -1)).expm1()
