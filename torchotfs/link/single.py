"""The link of Zak-OTFS frames. The demo, training and every experiment send their frames here."""

from typing import Any, ClassVar, Literal

from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.effective import Channel, EffectiveChannel, as_channel
from torchotfs.channel.noise import noise_var_for_tpnr
from torchotfs.channel.taps import Taps
from torchotfs.coding import rates
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.link.antennas import ONE_ANTENNA, Antennas
from torchotfs.link.belief import Belief
from torchotfs.link.format import Format
from torchotfs.link.medium import Medium
from torchotfs.link.outage import dependable
from torchotfs.link.receiver import in_a_block
from torchotfs.link.settings import checked_setting, refuse_idle
from torchotfs.link.stand_ins import random_qpsk as random_qpsk
from torchotfs.link.transmitter import Transmitter
from torchotfs.link.zak.equalisation import TapEqualiser
from torchotfs.link.zak.propagation import RowNoise, TapPropagation, warn_of_unseen_paths
from torchotfs.link.zak.receiver import ZakReceiver, for_rates, zak_receiver
from torchotfs.receiver import parts
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import Layout, sent_pilot


class Link(nn.Module):
    """Frames of one layout, through paths and noise, to equalised symbols and bits.

    Args:
        layout: ``PointPilot(grid)``, ``Layout(grid)`` for frames without a pilot, or a subclass.
        tpnr_db: Total power to noise ratio, for a channel of unit power. A tensor broadcasts
            to ``[..., F]``.
        interference: Add what the eight neighbouring frames leak in, each full of random
            data. It is slow, and in the paper's setting lies below −100 dB. ``"mean"`` adds
            its mean power as noise instead, which takes no time.
        estimator: ``estimator(y)`` gives an ``Estimate``. By default the layout names it.
        equaliser: ``equaliser(y, taps, noise_var, guard)`` gives symbols ``[..., M, N]`` and
            their variance, ``[..., 1, 1]`` or ``[..., M, N]``. By default ``LMMSE``.
        iterations: The most turbo iterations of estimator, equaliser and decoder in ``decode``.

    Each of these may also be assigned later, a layout only on the same grid. ``None`` restores
    our estimator or equaliser.

    Example:
        >>> from torchotfs import VEH_A, PointPilot, l_shape
        >>> link = Link(PointPilot(Grid(), max_doppler=1e3), tpnr_db=18)
        >>> link.sound(VEH_A.draw(2, seed=0), l_shape(3), seed=1).taps.values.shape
        torch.Size([2, 7, 13, 15])
    """

    _FIXED: ClassVar[dict[str, str]] = {
        "grid": "build a new link on that grid",
        "num_symbols": "assign a layout",
        "noise_var": "assign tpnr_db",
    }
    """What cannot be assigned, and what to do instead."""

    grid: Grid
    layout: Layout
    num_symbols: int
    tpnr_db: float | Tensor
    interference: bool | Literal["mean"]
    channel: EffectiveChannel
    equaliser: parts.Equaliser
    iterations = 1
    _antennas: Antennas = ONE_ANTENNA
    _given: parts.Estimator | None = None
    _own: parts.Estimator | None
    _named: bool

    def __init__(
        self,
        layout: Layout,
        tpnr_db: float | Tensor,
        interference: bool | Literal["mean"] = False,
        estimator: parts.Estimator | None = None,
        equaliser: parts.Equaliser | None = None,
        iterations: int = 1,
    ) -> None:
        super().__init__()
        grid = checks.instance("layout", layout, Layout, "a Layout or PointPilot").grid
        vars(self)["grid"] = grid
        self._assign(layout=layout, tpnr_db=tpnr_db, interference=interference)
        self._assign(channel=EffectiveChannel(grid), estimator=estimator)
        self._assign(equaliser=equaliser, iterations=iterations)

    @property
    def noise_var(self) -> Tensor:
        """N₀, the true variance of the noise in each bin."""
        return noise_var_for_tpnr(self.grid, self.tpnr_db)

    @property
    def estimator(self) -> parts.Estimator:
        """The one that was given, or else the one that the layout names."""
        return self._receiver().estimator.checked(self.layout)

    @estimator.setter
    def estimator(self, given: parts.Estimator | None) -> None:
        vars(self)["_given"] = given
        self._modules.pop("estimator", None)
        # A module's weights train with the link. Ours have none but the layout's.
        estimator = self._own if given is None else given
        if isinstance(estimator, nn.Module) and (given is not None or not self._named):
            self._modules["estimator"] = estimator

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
        """Send ``bits`` ``[..., F, info_bits]``, and return them decoded with ``crc_ok``."""
        symbols = Transmitter(as_channel(paths).gain.dtype).encode(self._format(code), bits)
        y = self.send(paths, frames, symbols, generator=generator, seed=seed)
        return self.decode(y, code, belief)

    @uncompiled
    def send(
        self,
        paths: Channel,
        frames: checks.Frames,
        symbols: Tensor,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """What is received, ``[..., F, M, N]``, of ``symbols`` ``[..., F, num_symbols]``."""
        x = Transmitter()(self._format(), symbols).frames
        y = self._medium()(paths, frames, x, draws.choose(generator, seed))
        return self._antennas.outside(y, 1, 2)

    @uncompiled
    def sound(
        self,
        paths: Channel,
        frames: checks.Frames,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Estimate:
        """Send training frames with a pilot and random data, and estimate their taps.

        For ``PilotEstimator`` only the delay bins that it reads are computed. Any other estimator
        gets whole frames, with the same noise in those bins.
        """
        source, estimator, format = draws.choose(generator, seed), self.estimator, self._format()
        paths, frames = as_channel(paths), checks.as_frames("frames", frames)
        shape = (*self._antennas.links(paths.batch_shape), len(frames), self.num_symbols)
        x = Transmitter()(format, random_qpsk(draws.fork(source, "data"), shape, paths.gain)).frames
        reader, core = self._receiver(estimator).estimator, parts.rows_read(self._own)
        y = self._medium(core if reader.rows == core else None, core)(paths, frames, x, source)
        estimate = self._antennas.estimate_outside(reader.estimate(format, y))
        warn_of_unseen_paths(paths, self.grid, *parts.path_limits(estimator, estimate))
        return estimate

    @uncompiled
    def perfect(self, paths: Channel, frames: checks.Frames) -> Belief:
        """The true taps and noise: a bound on every receiver, not one itself.

        With ``interference``, the noise includes the mean power that the neighbours leak in.
        """
        return self._antennas.belief(self._medium().truth(paths, frames))

    @uncompiled
    def believe(self, y: Tensor) -> Belief:
        """What the pilots of the received frames ``y`` show."""
        y = self._antennas.inside(as_frame("y", y, self.grid), 1, 2)
        return self._antennas.belief(self._receiver(self.estimator).estimator(self._format(), y))

    @uncompiled
    def equalise(
        self, y: Tensor, belief: Belief | None = None, qam: QAM | None = None
    ) -> tuple[Tensor, Tensor]:
        """Cancel the pilot, if there is one, and equalise the data.

        Args:
            y: Received frames ``[..., F, M, N]``.
            belief: By default, what each frame's own pilot shows.
            qam: The constellation. With it, the variance is raised where the symbols show that
                the taps are worse than believed.

        Returns:
            Symbols ``[..., F, num_symbols]``, and their error variance ``[..., F, 1]``, which
            includes the error of the taps. It is one per symbol if the equaliser's is.
        """
        y = as_frame("y", y, self.grid)
        inside = self._antennas.reception(y, self.believe(y) if belief is None else belief)
        symbols, variance = self._receiver().equalise(self._format(), *inside, qam)
        return in_a_block(
            symbols, variance.expand_as(symbols) if self._antennas.shown else variance
        )

    @uncompiled
    def decode(
        self, y: Tensor, code: NRCode, belief: Belief | None = None
    ) -> tuple[Tensor, Tensor]:
        """Equalise and decode, in at most ``iterations`` passes. A frame leaves once its CRC holds.

        Args:
            y: Received frames ``[..., F, M, N]``.
            code: The one that filled them.
            belief: Where the first pass starts. By default, what each frame's own pilot shows.
                Later ones renew taps and noise from the soft symbols, unless it is ``exact``.

        Returns:
            The bits ``[..., F, info_bits]``, and ``crc_ok`` ``[..., F]``.
        """
        format, receiver, y = self._format(code), self._receiver(), as_frame("y", y, self.grid)
        qam, belief = format.block.qam, self.believe(y) if belief is None else belief
        frames, known = self._antennas.reception(y, belief)
        with constellation(qam):  # A subclass's own `equalise` makes the first pass.
            first = self.equalise(y, belief, receiver.reference(format, known))
        symbols, variance = (x.unflatten(-1, (format.streams, -1)) for x in first)
        return receiver.decode(format, frames, known, (symbols, variance))

    @uncompiled
    def expected_sinr(self, belief: Belief) -> Tensor:
        """Linear SINR ``[..., F]`` after the equaliser, with the error of the taps as noise.

        An equaliser other than ``LMMSE`` is asked about one simulated frame of QPSK.
        """
        known = self._antennas.known(belief)
        return self._receiver().equaliser.expected_sinr(self._format(), known)

    @uncompiled
    def choose_mcs(self, belief: Belief, margin_db: float | Tensor = 0.5, table: int = 1) -> Tensor:
        """The highest MCS ``[..., F]`` that the frames will carry with a margin, or else 0.

        Without a pilot it goes by ``expected_sinr``. With one, the receiver reads the taps anew,
        so a prediction's error is no noise. It makes the SINR uncertain, and the choice goes by
        the SINR that nine frames in ten will reach. A detector gets the MCS of ``LMMSE``: at the
        highest one that a frame carries, the symbols are too close for it to gain.
        """
        format, known = self._format(), self._antennas.known(belief)
        if self.layout.has_pilot:
            known = dependable(format, known)
        if (gauge := for_rates(self.equaliser, self.grid)) is not self.equaliser:
            sinr = TapEqualiser(gauge, self._antennas).expected_sinr(format, known)
        else:
            sinr = self.expected_sinr(self._antennas.belief(known))
        return rates.highest_mcs(sinr, table, margin_db)

    # The three parts are put together for each call, so none can outlive an assignment.

    def _format(self, code: NRCode | None = None) -> Format[Layout]:
        return Format(self.layout, code, self._antennas.streams)

    def _medium(
        self, rows: range | None = None, core: range | None = None
    ) -> Medium[Knowledge[Taps]]:
        grid, rows = self.grid, rows or range(self.grid.delay_bins)
        taps = TapPropagation(grid, self.channel, self._antennas, self.interference, rows)
        return Medium(taps, self.noise_var, RowNoise(grid, rows, core or rows))

    def _receiver(self, estimator: parts.Estimator | None = None) -> ZakReceiver:
        if estimator is None:
            estimator = self._own if self._given is None else self._given
        interfered = bool(self.interference)
        return zak_receiver(estimator, self.equaliser, self.iterations, self._antennas, interfered)

    def __setattr__(self, name: str, value: Any) -> None:
        if "grid" in vars(self):
            refuse_idle(self, name, value, self._FIXED)
        self._assign(**{name: value})

    def _assign(self, **settings: Any) -> None:
        for name, value in settings.items():
            value = self._checked(name, value)
            if name == "layout":
                self._take_layout(value)
            elif name == "estimator":
                Link.estimator.fset(self, value)  # type: ignore[attr-defined]
            else:
                if name in ("equaliser", "channel", "precoder"):  # A function may replace a module.
                    self._modules.pop(name, None)
                super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        return checked_setting(self, self._antennas, name, value)

    def _take_layout(self, layout: Layout) -> None:
        if checks.instance("layout", layout, Layout, "a Layout or PointPilot").grid != self.grid:
            raise ValueError("layout must lie on the link's grid: build a new link for another")
        streams, (own, named) = self._antennas.streams, parts.estimator_of(layout)
        Format(layout, None, streams).pilots(sent_pilot(layout))
        vars(self).update(num_symbols=streams * layout.num_symbols, _own=own, _named=named)
        self._modules["layout"] = layout
        self._assign(estimator=self._given)
