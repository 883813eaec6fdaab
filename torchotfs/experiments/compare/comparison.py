"""Which predictor is best: in error, in coded efficiency, and in cost?"""

from collections.abc import Sequence
from functools import partial

import torch

from torchotfs.experiments.paper.efficiency import Efficiency
from torchotfs.experiments.paper.error import PredictionError
from torchotfs.files.settings import Frame
from torchotfs.harness.data import first_trials
from torchotfs.harness.experiment import Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.timing import time_per_item
from torchotfs.harness.probes import Methods, Probe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row

TIMED_BATCH = 16


class Comparison(Efficiency, PredictionError):
    """Both of those experiments on the same channels, and each predictor's size and time.

    Attributes:
        coded: Whether to decode frames at ``target``, which takes most of the time.
        timed: Whether to report each predictor's size and time.
    """

    OWN_METHODS = Efficiency.OWN_METHODS + PredictionError.OWN_METHODS

    coded: bool = True
    timed: bool = True

    @property
    def default_target(self) -> Frame:
        return self.target

    @property
    def times(self) -> Sequence[int]:
        return [n for n, _ in (self.target, *self.all_targets)]

    def check(self, scenario: Scenario) -> None:
        if self.links and not self.coded:
            raise ValueError("links decode frames, so they need coded: true")
        super().check(scenario)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        rows = (Efficiency if self.coded else PredictionError).measure(self, scenario, loop)
        return rows + (self._costs(scenario) if self.timed else [])

    def beside(self, scenario: Scenario, methods: Methods) -> Probe:
        return self.probe(methods)

    @torch.no_grad()
    def _costs(self, scenario: Scenario) -> list[Row]:
        rows = []
        trials = first_trials(scenario, self.seed, min(self.trials, TIMED_BATCH))
        for name, predictor in self.build_predictors(scenario).items():
            estimate = trials.estimate
            size = sum(parameter.numel() for parameter in predictor.parameters())
            inputs = estimate.taps, scenario.training_frames, [self.target]
            work = partial(predictor, *inputs, noise_var=estimate.tap_var)
            rows += [Row.exact(name, "parameters", size, 1)]
            rows += [time_per_item(name, work, len(estimate.tap_var))]
        return rows

    @property
    def _of_frames(self) -> tuple[str, ...]:
        """The methods that send a frame and predict nothing."""
        return (*Efficiency.OWN_METHODS, *self.links)

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        names = [*self.methods, *self.predictors]
        where = {"method": [name for name in names if name not in self._of_frames]}
        return [plot.changed(where=where) for plot in PredictionError.default_plots(self, swept)]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        errors = [row for row in rows if row.method not in self._of_frames]
        costs = Table("Cost of a prediction", with_metrics(rows, "parameters", "milliseconds"))
        return [*PredictionError.tables(self, errors), *Efficiency.tables(self, rows), costs]
