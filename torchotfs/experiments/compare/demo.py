"""The main job, start to finish, with one picture."""

from collections.abc import Sequence

import matplotlib as mpl
import torch
from matplotlib.figure import Figure

from torchotfs.experiments.paper.efficiency import NO_MCS, Efficiency
from torchotfs.files.settings import Frame
from torchotfs.harness.data import first_trials
from torchotfs.harness.experiment import Finished, with_metrics
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.probes import ErrorProbe, Methods, Probe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report import panels, plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.signals import plot_constellation, plot_taps
from torchotfs.report.styles import styles_of

FRACTIONS = (0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 6)
"""Where the error is measured, as multiples of the way to the target."""

DRIVE_HORIZON = 60
"""On a drive, which ends, the line stops this many frames away or at the target."""


class Demo(Efficiency):
    """Efficiency at the target, and the prediction error on the line through it."""

    ONE_ANTENNA = True
    OWN_FIGURES = ("demo",)

    @property
    def times(self) -> Sequence[int]:
        n = self.target[0]
        return [n, max(-DRIVE_HORIZON, min(FRACTIONS[-1] * n, DRIVE_HORIZON))]

    def beside(self, scenario: Scenario, methods: Methods) -> Probe:
        n, m = self.target if any(self.target) else (1, 0)
        line: set[Frame] = {(round(n * part), round(m * part)) for part in FRACTIONS}
        if scenario.source.drives:
            line = {frame for frame in line if abs(frame[0]) <= max(map(abs, self.times))}
        targets = sorted(line - {(0, 0), self.target}, key=lambda frame: max(map(abs, frame)))
        return ErrorProbe(methods, targets)

    @torch.no_grad()
    def draw(self, run: Finished) -> dict[str, Figure]:
        rows, scenario = run.rows, run.scenarios[0]
        methods = Methods(self.build_predictors(scenario))
        if not methods.predictors or run.swept:
            return super().draw(run)
        method = next(iter(methods.predictors))
        mcs = next(int(row.value) for row in with_metrics(rows, "mcs") if row.method == method)
        scheme = Scheme(method, scenario.data_link(), max(mcs, 0), self.mcs_table)
        trial = first_trials(scenario, self.seed, 1)
        y, belief = scheme.receive(methods, trial, self.target, scheme.payload(trial)[1])
        symbols = scheme.link.equalise(y, belief, scheme.code.qam)[0].flatten()
        window = trial.estimate.taps.delay, trial.estimate.taps.doppler
        truth = methods.belief("perfect", trial, [self.target]).taps.on(*window)[0, 0]
        style = styles_of(methods.predictors)[method]

        with mpl.rc_context(plots.STYLE):
            figure, axes = panels.new_figure(4, columns=2)
            peak = plot_taps(axes[0], truth).get_clim()[1]
            axes[0].set_title(f"True taps of frame {self.target}, first trial")
            plot_taps(axes[1], belief.taps.on(*window)[0, 0], peak_db=peak)
            axes[1].set_title(f"Predicted by {style.name}")
            errors = [row for row in rows if row.method in methods.predictors]
            plots.draw_into(axes[2], Plot(name="error", x="distance", log="x"), errors)
            axes[2].set_title(f"Error against distance, {self.trials} trials")
            plot_constellation(axes[3], symbols, color=style.colour)
            note = "no MCS qualifies" if mcs == NO_MCS else f"MCS {mcs}"
            axes[3].set_title(f"Equalised without a pilot, {note}")
            panels.finish(figure, axes)
        return {"demo": figure}
