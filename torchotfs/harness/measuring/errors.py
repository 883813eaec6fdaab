"""The probe that counts wrong bits and lost frames, uncoded or coded."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from torch import Tensor

from torchotfs.coding.qam import QAM
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.stopping import Stopping, bit_error_rate, frame_error_rate
from torchotfs.harness.metrics import Quantity
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.report.rows import Row


class ErrorRateProbe(Probe):
    """``ber``, ``bler`` and ``frame_errors`` of each scheme. A frame, not a bit, is one trial.

    Args:
        qam: Of uncoded frames. Without it, each scheme's code is used.
        min_errors: The lost frames at which a scheme stops, if at all.
    """

    def __init__(
        self,
        methods: Methods,
        schemes: Sequence[Scheme],
        target: Frame,
        qam: QAM | None,
        min_errors: int | None,
    ) -> None:
        super().__init__()
        if qam and (looping := [x.method for x in schemes if getattr(x.link, "iterations", 1) > 1]):
            raise ValueError(f"the iterations of {looping[0]} need a decoder: set an mcs")
        self.methods, self.schemes, self.target = methods, schemes, target
        self.qam, self.min_errors = qam, min_errors
        self.quantities = [
            Quantity(scheme.method, metric, "mean")
            for scheme in schemes
            for metric in ("bler", "wrong_bits")
        ]
        self.stopping = Stopping(self.quantities, min_errors) if min_errors else None

    def forward(self, trials: Trials) -> Iterable[Sample]:
        for scheme in self.schemes:
            if self.stopping and scheme.method not in self.stopping.running:
                yield from [(trials.channel.gain.real.new_zeros(len(trials)), 0.0)] * 2
                continue
            wrong, lost = self._errors(scheme, trials)
            yield lost, 1.0
            yield wrong.double().mean(-1), lost

    def _errors(self, scheme: Scheme, trials: Trials) -> tuple[Tensor, Tensor]:
        """Which bits ``[B, 1, count]`` are wrong, and which frames ``[B, 1]`` are lost."""
        if qam := self.qam:
            bits = trials.bits(1, scheme.link.num_symbols * qam.bits_per_symbol)
            sent = qam.map(bits, trials.channel.gain.dtype)
            symbols, variance, _ = scheme.equalised(self.methods, trials, self.target, sent, qam)
            # The nearest point decides, as in the closed forms.
            wrong = (qam.llrs(symbols, 0 * variance) > 0) != bits
            return wrong, wrong.any(-1)
        code, (bits, sent) = scheme.code, scheme.payload(trials)
        decoded, crc_ok, _ = scheme.decoded(self.methods, trials, self.target, sent, code)
        return decoded != bits, (decoded != bits).any(-1) | ~crc_ok

    def finish(self, rows: list[Row]) -> list[Row]:
        found, results = {(row.method, row.metric): row for row in rows}, []
        for scheme in self.schemes:
            frames = frame_error_rate(found[scheme.method, "bler"], self.min_errors)
            count = round(frames.value * frames.trials)
            results += [bit_error_rate(frames, found.get((scheme.method, "wrong_bits"))), frames]
            results += [replace(frames, metric="frame_errors", value=count, low=count, high=count)]
        return results
