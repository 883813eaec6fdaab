"""Frames whose pilot and MCS change from one to the next."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchotfs._support.batched import Batched
from torchotfs.channel.taps import Taps
from torchotfs.coding.rates import adapted_code
from torchotfs.link.adaptive.code import most_bits
from torchotfs.link.antennas import ONE_ANTENNA
from torchotfs.link.belief import Belief
from torchotfs.link.format import Format
from torchotfs.link.single import Link
from torchotfs.link.transmitter import Transmitter
from torchotfs.link.zak.equalisation import TapEqualiser
from torchotfs.link.zak.receiver import ZakReceiver, for_rates, zak_receiver
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.lmmse import LMMSE
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import with_point_pilot
from torchotfs.waveform.layouts.base import Layout, data_bins
from torchotfs.waveform.layouts.point import PointPilot, narrower_guards


@dataclass(frozen=True)
class Control(Batched):
    """The format of each frame as the two ends signal it, and as a receiver asks for it.

    Attributes:
        guard_bins: Around the pilot: 5, 7, 9, …, or 0 for a frame without one. int64 ``[B]``.
        mcs: int64 ``[B]``.
    """

    guard_bins: Tensor
    mcs: Tensor

    @property
    def has_pilot(self) -> Tensor:
        """bool ``[B]``."""
        return self.guard_bins > 0


@dataclass(frozen=True)
class Decoded:
    """Frames ``[B]``, decoded.

    Attributes:
        bits: ``[B, most]``. Each frame's own come first, and zeros pad.
        crc_ok: bool ``[B]``.
        scatter: The symbols' variance, over the one that the receiver expected.
    """

    bits: Tensor
    crc_ok: Tensor
    scatter: Tensor


class AdaptiveLink:
    """Sends and receives a batch of frames ``[B]`` that each have their own format.

    Args:
        layouts: By the width of their guard. The widest is the one that ``estimator`` reads.
        table: Of the MCS.
        estimator: As for ``Link``.
        equaliser: As for ``Link``.
        iterations: As for ``Link``.
    """

    def __init__(
        self,
        layouts: Mapping[int, Layout],
        table: int = 1,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        self.layouts, self.table, self.widest = layouts, table, max(layouts)
        self.grid = layouts[self.widest].grid
        equaliser = LMMSE(self.grid) if equaliser is None else parts.as_part("equaliser", equaliser)
        parts.check_fit("equaliser", equaliser, layouts[self.widest])
        estimators = {width: parts.estimator_of(layout)[0] for width, layout in layouts.items()}
        if estimator is not None:
            estimators[self.widest] = parts.as_part("estimator", estimator)
        self._receivers = {w: zak_receiver(x, equaliser, iterations) for w, x in estimators.items()}
        self._gauge = TapEqualiser(for_rates(equaliser, self.grid), ONE_ANTENNA)
        self.iterations = self._receivers[self.widest].iterations

    @classmethod
    def on_demand(cls, layout: PointPilot, table: int = 1, **receiver: Any) -> Self:
        """With no pilot, with that of ``layout``, or with the same in a narrower guard.

        A given estimator reads one layout, so no narrower guard is then offered.
        """
        layout = with_point_pilot(layout)
        if not layout.guard:
            raise ValueError(f"{type(layout).__name__} has no guard, by which formats are told")
        narrower = narrower_guards(layout) if receiver.get("estimator") is None else []
        layouts = Layout(layout.grid), *narrower, layout
        return cls({len(x.guard): x for x in layouts}, table, **receiver)

    @classmethod
    def steady(cls, link: Link, table: int = 1) -> Self:
        """With the pilot of ``link`` in every frame. The rows that it bars are its width."""
        width = max(int((~data_bins(link.layout)).any(1).sum()), 1)
        return cls({width: link.layout}, table, link.estimator, link.equaliser, link.iterations)

    @property
    def most_bits(self) -> int:
        """No frame carries more."""
        return most_bits(self.grid.size, self.table)

    def modulate(self, bits: Tensor, sent: Control, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Frames ``[B, M, N]`` that hold the first of ``bits`` ``[B, most]``, and how many."""
        x, transmitter = (
            bits.new_zeros(len(bits), 1, *self.grid.shape, dtype=dtype),
            Transmitter(dtype),
        )
        count = torch.zeros_like(sent.mcs)
        for items, format, _ in self._by_format(sent):
            count[items] = size = format.block.info_bits
            x[items] = transmitter(format, transmitter.encode(format, bits[items, :size])).frames
        return x.squeeze(1), count

    def estimate(self, y: Tensor, width: int) -> Estimate:
        """What the pilots of frames ``[B, M, N]`` with one guard show."""
        reader, format = self._receivers[width].estimator, Format(self.layouts[width])
        return ONE_ANTENNA.estimate_outside(reader.estimate(format, y.unsqueeze(1)))

    def read_pilots(self, y: Tensor, guard_bins: Tensor, unseen: Taps) -> Estimate:
        """The same for any guards, and zero for a frame without a pilot.

        It comes on the window of ``unseen`` ``[B, K, L]``, which fills what the guard hides.
        """
        window = unseen.delay, unseen.doppler
        taps, levels = y.new_zeros(2, len(y), *map(len, window)), y.real.new_zeros(3, len(y))
        for items, width in self._by_guard(guard_bins):
            if width:
                seen, rest = self.estimate(y[items], width), unseen[items]
                rest = rest - rest.on(seen.taps.delay, rest.doppler)
                taps[:, items] = torch.stack(
                    [(x + rest).on(*window).values for x in (seen.taps, seen.denoised)]
                )
                levels[:, items] = torch.stack([seen.tap_var, seen.error, seen.noise_var])
        return Estimate(
            Taps(taps[0], *window), levels[0], Taps(taps[1], *window), levels[1], levels[2]
        )

    def equalise(self, y: Tensor, mcs: Tensor, belief: Belief) -> Tensor:
        """The symbols ``[B, MN]`` of frames without a pilot."""
        symbols = y.new_zeros(len(y), 1, self.grid.size)
        for items, format, receiver in self._by_format(Control(0 * mcs, mcs)):
            frames, known = ONE_ANTENNA.reception(y[items], belief[items])
            symbols[items] = receiver.equalise(format, frames, known)[0]
        return symbols.squeeze(1)

    def decode(self, y: Tensor, sent: Control, belief: Belief, interfered: bool = False) -> Decoded:
        """Decode ``y`` ``[B, M, N]``, whose noise may be ``interfered`` with by other frames."""
        bits = y.real.new_zeros(len(y), self.most_bits)
        crc_ok, scatter = torch.zeros_like(sent.has_pilot), y.real.new_ones(len(y))
        for items, format, receiver in self._by_format(sent):
            receiver = replace(receiver, interfered=interfered)
            frames, known = ONE_ANTENNA.reception(y[items], belief[items])
            stated = receiver.equalise(format, frames, known)
            first = receiver.equaliser.calibrate(*stated, receiver.reference(format, known))
            own, crc_ok[items] = receiver.decode(format, frames, known, first)
            bits[items, : own.shape[-1]] = own
            scatter[items] = first[1].mean((1, 2)) / stated[1].mean((1, 2))
        return Decoded(bits, crc_ok, scatter)

    def expected_sinr(self, belief: Belief, guard_bins: Tensor) -> Tensor:
        """Linear SINR ``[B]`` of a frame with such a guard, by which to choose its MCS."""
        sinr = belief.taps.values.real.new_zeros(len(guard_bins))
        for items, width in self._by_guard(guard_bins):
            format, known = Format(self.layouts[width]), ONE_ANTENNA.known(belief[items])
            sinr[items] = self._gauge.expected_sinr(format, known)
        return sinr

    def _by_guard(self, guard_bins: Tensor) -> Iterator[tuple[Tensor, int]]:
        for width in guard_bins.unique().tolist():
            if width not in self.layouts:
                raise ValueError(f"guard_bins must be one of {list(self.layouts)}, got {width}")
            yield (guard_bins == width).nonzero().squeeze(-1), width

    def _by_format(self, sent: Control) -> Iterator[tuple[Tensor, Format[Layout], ZakReceiver]]:
        for items, width in self._by_guard(sent.guard_bins):
            layout, mcs = self.layouts[width], sent.mcs[items]
            for index in mcs.unique().tolist():
                code = adapted_code(index, layout.num_symbols, self.table)
                yield items[mcs == index], Format(layout, code), self._receivers[width]
