"""The main job, start to finish, with one picture."""

from collections.abc import Sequence

import matplotlib as mpl
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchotfs._support.numerics import power
from torchotfs.channel.taps import Taps
from torchotfs.experiments.paper.efficiency import NO_MCS, Efficiency
from torchotfs.files.settings import Frame
from torchotfs.harness.data import first_trials
from torchotfs.harness.experiment import Finished, with_metrics
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.probes import ErrorProbe, Methods, Probe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report import plots
from torchotfs.report.plot_settings import Plot

FRACTIONS = (0.02, 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 6)
"""Where the error is measured, as multiples of the way to the target."""

DRIVE_HORIZON = 60
"""On a drive, which ends, the line stops this many frames away or at the target."""

RANGE_DB = 45
"""Of the pictures of taps."""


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
        peak = float(10 * power(truth.values).max().clamp_min(1e-9).log10())

        with mpl.rc_context(plots.STYLE):
            figure, axes = plots.new_figure(4, columns=2)
            _show_taps(axes[0], truth, peak, f"True taps of frame {self.target}, first trial")
            _show_taps(axes[1], belief.taps.on(*window)[0, 0], peak, f"Predicted by {method}")
            errors = [row for row in rows if row.method in methods.predictors]
            plots.draw_into(axes[2], Plot(name="error", x="distance", log="x"), errors)
            axes[2].set_title(f"Error against distance, {self.trials} trials", fontsize=9)
            axes[3].scatter(symbols.real, symbols.imag, s=2, color=plots.COLOURS[0], linewidths=0)
            axes[3].set(xlabel="In-phase", ylabel="Quadrature", aspect="equal")
            note = "no MCS qualifies" if mcs == NO_MCS else f"MCS {mcs}"
            axes[3].set_title(f"Equalised without a pilot, {note}", fontsize=9)
            plots.add_legend(figure)
        return {"demo": figure}


def _show_taps(axis: Axes, taps: Taps, peak: float, title: str) -> None:
    level = 10 * power(taps.values).clamp_min(1e-20).log10().T
    mesh = axis.pcolormesh(
        taps.delay, taps.doppler, level, cmap="cividis", vmin=peak - RANGE_DB, vmax=peak
    )
    axis.figure.colorbar(mesh, ax=axis, label="Power (dB)")
    axis.set(xlabel="Delay tap", ylabel="Doppler tap")
    axis.set_title(title, fontsize=9)
