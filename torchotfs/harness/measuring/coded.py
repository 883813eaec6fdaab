"""Probes that send the target frame: its SINR, and its decoded blocks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchotfs.coding import rates
from torchotfs.coding.mcs import mcs_indices
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.files.settings import Frame
from torchotfs.harness.metrics import LEVEL, Kind, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample, at_frame, energy_of
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.report.rows import Row


@dataclass(frozen=True)
class Scheme:
    """A way to send and receive the target frame: a method on a link, at an MCS.

    A scheme of another waveform overrides ``equalised`` and ``sinr``, and ``decoded`` if it
    has turbo iterations.

    Attributes:
        belief: The method whose taps it uses, if not its own. ``pilot`` is the frame's own pilot.
    """

    method: str
    link: Link
    mcs: int = 0
    table: int = 1
    belief: str | None = None

    @property
    def code(self) -> NRCode:
        """The transport block that fills the frame."""
        return NRCode(self.mcs, self.link.num_symbols, self.table)

    @property
    def source(self) -> str:
        """Of its taps: ``pilot``, ``perfect`` or a predictor."""
        return self.belief or ("pilot" if self.link.layout.has_pilot else self.method)

    def receive(
        self, methods: Methods, trials: Trials, target: Frame, symbols: Tensor
    ) -> tuple[Tensor, Belief]:
        """The received frame ``[B, 1, M, N]``, and what the receiver believes of its channel."""
        self.link.to(symbols.device)
        y = self.link.send(trials.channel, [target], symbols, generator=trials.source("target"))
        if self.source == "pilot":
            return y, self.link.believe(y)
        if self.source == "perfect":
            return y, self.link.perfect(trials.channel, [target])
        return y, methods.belief(self.source, trials, [target], self.link)

    def equalised(
        self, methods: Methods, trials: Trials, target: Frame, sent: Tensor, qam: QAM
    ) -> tuple[Tensor, Tensor, Belief | None]:
        """What the demapper gets of ``sent``: symbols and their variance. Also the belief used."""
        y, belief = self.receive(methods, trials, target, sent)
        # Interference is not white, so with it even true taps leave the variance unknown.
        exact = self.source == "perfect" and not self.link.interference
        with constellation(qam):
            return *self.link.equalise(y, belief, None if exact else qam), belief

    def decoded(
        self, methods: Methods, trials: Trials, target: Frame, sent: Tensor, code: NRCode
    ) -> tuple[Tensor, Tensor, Belief | None]:
        """The bits and ``crc_ok`` after all turbo iterations, and the first one's belief."""
        if type(self).equalised is not Scheme.equalised:
            symbols, variance, used = self.equalised(methods, trials, target, sent, code.qam)
            return *code.decode(symbols, variance), used
        y, belief = self.receive(methods, trials, target, sent)
        return *self.link.decode(y, code, belief), belief

    def sinr(self, methods: Methods, trials: Trials, target: Frame, sent: Tensor) -> Tensor:
        """Linear SINR ``[B, 1]`` after the equaliser, which guides searches."""
        y, belief = self.receive(methods, trials, target, sent)
        if self.source == "pilot" or not isinstance(belief.error, Tensor):
            with constellation(QAM(2)):
                return rates.measured_sinr(self.link.equalise(y, belief)[0], sent)
        return self.link.expected_sinr(belief)

    def payload(self, trials: Trials) -> tuple[Tensor, Tensor]:
        """Random bits ``[B, 1, info_bits]`` and their symbols."""
        code = self.code
        bits = trials.bits(1, code.info_bits)
        return bits, code.encode(bits, trials.channel.gain.dtype)


class SinrProbe(Probe):
    """The BLER that each scheme's post-equaliser SINR suggests for every MCS.

    A predictor that states its error is taken at its word. Otherwise the SINR is measured.
    """

    def __init__(self, methods: Methods, schemes: Sequence[Scheme], target: Frame) -> None:
        super().__init__()
        self.methods, self.schemes, self.target = methods, schemes, target
        self.quantities = [
            Quantity(scheme.method, "bler", "ratio", {"mcs": mcs})
            for scheme in schemes
            for mcs in mcs_indices(scheme.table)
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        for scheme in self.schemes:
            sent = trials.qpsk(1, scheme.link.num_symbols)
            sinr = scheme.sinr(self.methods, trials, self.target, sent)
            yield rates.block_error(sinr[:, 0], scheme.table), 1.0


class DecodeProbe(Probe):
    """BLER and spectral efficiency from really decoded blocks, and each gain over the first."""

    def __init__(self, methods: Methods, schemes: Sequence[Scheme], target: Frame) -> None:
        super().__init__()
        self.methods, self.schemes, self.target = methods, schemes, target
        metrics: dict[str, Kind] = {"bler": "share", "nmspe_db": "ratio_db", "gain": "ratio"}
        self.quantities = [
            Quantity(scheme.method, metric, kind, at_frame(target))
            for scheme in schemes
            for metric, kind in metrics.items()
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        truth, delivered = self.methods.belief("perfect", trials, [self.target]).taps, []
        for scheme in self.schemes:
            code, (bits, sent) = scheme.code, scheme.payload(trials)
            decoded, crc_ok, belief = scheme.decoded(self.methods, trials, self.target, sent, code)
            correct = crc_ok & (decoded == bits).all(-1)
            delivered.append(correct * code.info_bits)
            yield ~correct, 1.0
            if belief is None or scheme.source == "perfect":
                yield energy_of(truth), 0.0  # Without a denominator there is no row.
            else:
                yield energy_of(belief.taps - truth), energy_of(truth)
            yield delivered[-1], delivered[0] * (scheme is not self.schemes[0])

    def finish(self, rows: list[Row]) -> list[Row]:
        errors = [row for row in rows if row.metric == "bler"]
        for scheme, row in zip(self.schemes, errors, strict=True):
            peak = scheme.code.info_bits / scheme.link.grid.frame_area
            value, low, high = (peak * (1 - bler) for bler in (row.value, row.high, row.low))
            rows.append(replace(row, metric="spectral_efficiency", value=value, low=low, high=high))
        return [_widened(row, errors[0]) if row.metric == "gain" else row for row in rows]


def _widened(gain: Row, baseline_bler: Row) -> Row:
    """Two methods that lost the very same blocks show no scatter, but may differ on the next."""
    if gain.high - gain.low > 1e-6 * gain.value:
        return gain
    # The Clopper–Pearson limit on the share of blocks in which they differ, if none was seen to.
    share = 1 - (1 - LEVEL) ** (1 / gain.trials)
    half = gain.value * share / (1 - baseline_bler.value)
    return replace(gain, low=max(gain.value - half, 0), high=gain.value + half)
