"""Frames whose pilot and MCS change from one to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs.channel.taps import Taps
from torchotfs.coding.rates import adapted_code
from torchotfs.link.adaptive_code import AdaptiveCode, Decoded, most_bits
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.receiver import parts
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import with_point_pilot
from torchotfs.waveform.layouts.base import Layout, data_bins
from torchotfs.waveform.layouts.point import DELAY_MARGIN, PointPilot


@dataclass(frozen=True)
class Format:
    """How frames are sent, which is also what a receiver asks for. Both are int64 ``[B]``.

    Attributes:
        guard_bins: Around the pilot: 5, 7, 9, …, or 0 for a frame without one.
    """

    guard_bins: Tensor
    mcs: Tensor

    @property
    def has_pilot(self) -> Tensor:
        """bool ``[B]``."""
        return self.guard_bins > 0


class AdaptiveLink:
    """Sends and receives a batch of frames ``[B]`` that each have their own format.

    Args:
        layout: Of the frames with the widest guard. The others share its PDR and Doppler window.
        table: Of the MCS.
        estimator: As for ``Link``. It reads one layout, so no narrower guard is then offered.
            Nor is one for a subclass of ``PointPilot`` that changes its frames.
        equaliser: As for ``Link``.
        iterations: As for ``Link``.

    Attributes:
        links: By the width of their guard.
    """

    def __init__(
        self,
        layout: PointPilot,
        table: int = 1,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        self.layout, self.grid, self.table = with_point_pilot(layout), layout.grid, table
        if not layout.guard:
            raise ValueError(f"{type(layout).__name__} has no guard, by which formats are told")
        members = "pilot", "extract", "estimator", "pilot_energy", "symbol_energy"
        plain = parts.behaves_as(layout, PointPilot, *members) and layout.reserved is None
        narrower = [
            PointPilot(self.grid, k / self.grid.bandwidth, layout.max_doppler, layout.pdr_db)
            for k in range(layout.delay[-1] - DELAY_MARGIN if plain and estimator is None else 0)
        ]
        # A receiver makes no noise of its own, so the TPNR of these links is never used.
        self.links = {
            len(x.guard): Link(
                x, 0.0, False, estimator if x is layout else None, equaliser, iterations
            )
            for x in (Layout(self.grid), *narrower, layout)
        }

    @property
    def has_rounds(self) -> bool:
        """Whether a frame that fails its CRC gets more."""
        return any(link.iterations > 1 for link in self.links.values())

    @property
    def most_bits(self) -> int:
        """No frame carries more."""
        return most_bits(self.grid.size, self.table)

    def _by_guard(self, guard_bins: Tensor) -> Iterator[tuple[Tensor, Link]]:
        for width in guard_bins.unique().tolist():
            if width not in self.links:
                raise ValueError(f"guard_bins must be one of {list(self.links)}, got {width}")
            yield (guard_bins == width).nonzero().squeeze(-1), self.links[width]

    def read_pilots(self, y: Tensor, guard_bins: Tensor, unseen: Taps) -> Estimate:
        """What the pilots of ``y`` ``[B, M, N]`` show, or zero without one.

        It comes on the window of ``unseen`` ``[B, K, L]``, which fills what the guard hides.
        """
        window = unseen.delay, unseen.doppler
        taps, levels = y.new_zeros(2, len(y), *map(len, window)), y.real.new_zeros(3, len(y))
        for items, link in self._by_guard(guard_bins):
            if link.layout.has_pilot:
                seen = parts.checked_estimate(link.estimator, y[items], items.shape)
                rest = unseen[items]
                rest = rest - rest.on(seen.taps.delay, rest.doppler)
                taps[:, items] = torch.stack(
                    [(x + rest).on(*window).values for x in (seen.taps, seen.denoised)]
                )
                levels[:, items] = torch.stack([seen.tap_var, seen.error, seen.noise_var])
        return Estimate(
            Taps(taps[0], *window), levels[0], Taps(taps[1], *window), levels[1], levels[2]
        )

    def modulate(self, bits: Tensor, sent: Format, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Frames ``[B, M, N]`` that hold the first of ``bits`` ``[B, most]``, and how many."""
        x = bits.new_zeros(len(bits), *self.grid.shape, dtype=dtype)
        count = torch.zeros_like(sent.mcs)
        for items, link in self._by_guard(sent.guard_bins):
            code = AdaptiveCode(sent.mcs[items], link.num_symbols, self.table)
            x[items], count[items] = link.layout(code.encode(bits[items], dtype)), code.info_bits
        return x, count

    def decode(self, y: Tensor, sent: Format, belief: Belief, exact: bool = False) -> Decoded:
        """Decode ``y`` ``[B, M, N]``. The symbols may correct a belief that is not ``exact``."""
        bits = y.real.new_zeros(len(y), self.most_bits)
        crc_ok, surprise = torch.zeros_like(sent.has_pilot), y.real.new_ones(len(y))
        for items, link in self._by_guard(sent.guard_bins):
            code = AdaptiveCode(sent.mcs[items], link.num_symbols, self.table)
            own = code.decode(*link.equalise(y[items], belief[items]), calibrated=not exact)
            bits[items, : code.most_bits] = own.bits
            crc_ok[items], surprise[items] = own.crc_ok, own.surprise
            lost = items[~own.crc_ok & (link.iterations > 1)]
            for mcs in sent.mcs[lost].unique().tolist():
                same, block = (
                    lost[sent.mcs[lost] == mcs],
                    adapted_code(mcs, code.num_symbols, self.table),
                )
                bits[same, : block.info_bits], crc_ok[same] = link.decode(
                    y[same], block, belief[same]
                )
        return Decoded(bits, crc_ok, surprise)

    def expected_sinr(self, belief: Belief, guard_bins: Tensor) -> Tensor:
        """Linear SINR ``[B]`` of a frame with such a guard."""
        sinr = belief.taps.values.real.new_zeros(len(guard_bins))
        for items, link in self._by_guard(guard_bins):
            sinr[items] = link.expected_sinr(belief[items])
        return sinr


class SteadyLink(AdaptiveLink):
    """The same for frames that all carry the pilot of one ``link``, of any layout.

    Their format counts the delay bins that its guard touches, or 1 if it has none.
    """

    def __init__(self, link: Link, table: int = 1) -> None:
        self.grid, self.table = link.grid, table
        self.links = {max(int((~data_bins(link.layout)).any(1).sum()), 1): link}
