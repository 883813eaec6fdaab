"""What the benchmark measures beside the usual probes, from the same single fit."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor, nn

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.models.responses import Response
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.origins import StateProbe
from torchotfs.harness.measuring.timing import summary
from torchotfs.harness.metrics import SHARE, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample, at_frame
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.report.rows import Row


class Stopwatch:
    """Each method's CPU time for a trial, batch by batch. Other programs hardly change it."""

    def __init__(self) -> None:
        self.times: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timing(self, method: str, trials: int) -> Iterator[None]:
        """Around one batch's work."""
        start = time.process_time()
        yield
        self.times[method].append((time.process_time() - start) * 1e3 / trials)

    def rows(self) -> list[Row]:
        """The median and the range over batches."""
        return [summary(method, times) for method, times in self.times.items()]


class SimilarityProbe(Probe):
    """The squared cosine between predicted and true taps. It times the fits, so it goes first."""

    def __init__(self, methods: Methods, targets: Sequence[Frame]) -> None:
        super().__init__()
        self.methods, self.targets, self.stopwatch = methods, targets, Stopwatch()
        self.quantities = [
            Quantity(method, "sgcs", "mean", at_frame(target), SHARE)
            for method in methods.predictors
            for target in targets
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        truth, _ = self.methods.belief("perfect", trials, self.targets).taps, trials.estimate
        for method in self.methods.predictors:
            with self.stopwatch.timing(method, len(trials)):
                taps = self.methods.belief(method, trials, self.targets).taps
            inner = (taps.on(truth.delay, truth.doppler).values * truth.values.conj()).sum((-2, -1))
            yield power(inner) / nonzero(taps.energy() * truth.energy()), truth.energy() > 0

    def finish(self, rows: list[Row]) -> list[Row]:
        return rows + self.stopwatch.rows()


class TimedStateProbe(StateProbe):
    """``StateProbe``, with the time of each prediction."""

    stopwatch: Stopwatch | None = None

    def predict(self, method: str, predictor: nn.Module, past: Response) -> Tensor:
        self.stopwatch = self.stopwatch or Stopwatch()
        with self.stopwatch.timing(method, len(past.values)):
            return super().predict(method, predictor, past)

    def finish(self, rows: list[Row]) -> list[Row]:
        return rows + (self.stopwatch.rows() if self.stopwatch else [])
