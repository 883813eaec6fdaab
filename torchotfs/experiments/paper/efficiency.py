"""How many bits does a frame carry, with a pilot and without one?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

from matplotlib.figure import Figure
from pydantic import Field, PositiveInt

from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Count, Finished, Table, last_swept, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import DecodeProbe, Scheme
from torchotfs.harness.measuring.limit import LimitProbe
from torchotfs.harness.measuring.links import WithLinks
from torchotfs.harness.measuring.tuning import Tuner, pilot_choices, pilot_table
from torchotfs.harness.probes import Methods, Probe, Together, at_frame
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row

MAX_TUNING_TRIALS = 500
"""They fix a BLER of 0.1 to ±0.03, and their predictions are kept in memory."""

NO_MCS = -1
PRINTED = (
    "nmspe_db", "mcs", "bler", "efficiency_at_limit", "gain_at_limit_percent",
    "net_gain_at_limit_percent",
)  # fmt: skip
OVER_BEST = ("gain_over_best_at_limit_percent", "net_gain_over_best_at_limit_percent")
AT_THE_MCS = {
    "efficiency_at_limit": "spectral_efficiency",
    "net_efficiency_at_limit": "net_spectral_efficiency",
    "gain_at_limit_percent": "gain_percent",
    "net_gain_at_limit_percent": "net_gain_percent",
}
"""What is shown of a stored run that has no figures at the limit."""

ENDS = ("value", "low", "high")


class Efficiency(WithLinks):
    """Coded spectral efficiency at the highest MCS whose BLER is within a limit.

    ``pilot`` is always measured: gains refer to it, and it carries the training frames' data.
    Where those have another ``pdr_db``, ``pilot_training`` is measured too, and carries it.
    Where no MCS qualifies, ``mcs`` is −1, the efficiency is zero, and ``bler`` is that of MCS 0.

    The metrics that end in ``at_limit`` or ``at_limit_percent`` are interpolated between MCSs to
    where the BLER equals the limit. Only their intervals include the choice of MCS.

    Attributes:
        target: The frame that is sent.
        max_bler: The limit.
        mcs_table: 1, 2 or 4, of TS 38.214.
        tuning_trials: On which the MCS and the pilot are chosen. By default ``trials``, up to 500.
        served_frames: How many frames without a pilot one training set serves, each doing as
            well as the target. By default max(|n|, |m|): one band, all the way to the target.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("pilot", "pilot_training", "pilot_tuned", "perfect")

    methods: Annotated[list[str], OneOrMore] = ["pilot", "esprit", "perfect"]
    target: Frame = (60, 60)
    max_bler: Annotated[float, Field(gt=0, lt=1)] = 0.1
    mcs_table: Literal[1, 2, 4] = 1
    tuning_trials: Count | None = None
    served_frames: PositiveInt | None = None

    @property
    def times(self) -> Sequence[int]:
        return [self.target[0]]

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        predictors = self.build_predictors(scenario)
        trials = self.tuning_trials or min(self.trials, MAX_TUNING_TRIALS)
        remembering = Methods(predictors, remember=True)
        tuner = Tuner(
            loop, scenario, remembering, self.target, trials, self.max_bler, self.mcs_table
        )

        schemes = self.schemes(tuner)
        chosen, ceilings = tuner.ladders(schemes, self.trials)
        schemes = [replace(s, mcs=mcs or 0) for s, mcs in zip(schemes, chosen, strict=True)]

        methods, labels = Methods(predictors), at_frame(self.target)
        shares = {x.method: self._share(scenario) for x in schemes if x.source in predictors}
        net: dict[str, Any] = {"shares": shares, "carrier": _training_method(scenario)}
        probe = Together(
            DecodeProbe(methods, schemes, self.target),
            LimitProbe(methods, schemes, self.target, self.max_bler, ceilings, **net),
            self.beside(scenario, methods),
        )
        measured = loop.measure(probe, scenario, self.trials, "decoding")
        coded = {scheme.method for scheme in schemes}
        rows: list[Row] = []
        for scheme, mcs in zip(schemes, chosen, strict=True):
            index = NO_MCS if mcs is None else mcs
            rows += [Row.exact(scheme.method, "mcs", index, trials, **labels)]
            rows += [replace(row, labels=labels) for row in self.settings(scheme, trials)]
            own = {r.metric: r for r in measured if (r.method, r.labels) == (scheme.method, labels)}
            if mcs is None:
                own["spectral_efficiency"] = replace(
                    own["spectral_efficiency"], value=0, low=0, high=0
                )
            if mcs is None or chosen[0] is None:
                own.pop("gain", None)
            rows += self._with_net(own, rows, scenario, shares.get(scheme.method, 1.0))
        return rows + [row for row in measured if row.method not in coded or row.labels != labels]

    def _share(self, scenario: Scenario) -> float:
        """Of a predictor's frames, those that carry no pilot."""
        served = self.served_frames or max(abs(self.target[0]), abs(self.target[1]), 1)
        return served / (served + len(scenario.training_frames))

    def beside(self, scenario: Scenario, methods: Methods) -> Probe:
        """What else is measured on the decoded trials, from the same sounding and fits."""
        return Probe()

    def schemes(self, tuner: Tuner) -> list[Scheme]:
        """What is compared, with ``pilot`` first and all but the MCS chosen."""
        scenario, table = tuner.scenario, self.mcs_table
        schemes = [Scheme("pilot", scenario.pilot_link(pdr_db=PAPER_PDR_DB), table=table)]
        if "pilot_training" in (*self.methods, _training_method(scenario)):
            schemes += [Scheme("pilot_training", scenario.pilot_link(), table=table)]
        schemes += [tuner.best_pilot()] if "pilot_tuned" in self.methods else []
        names = [*tuner.methods.predictors, *(["perfect"] if "perfect" in self.methods else [])]
        schemes += [Scheme(name, scenario.data_link(), table=table) for name in names]
        return schemes + self.link_schemes(scenario, table)

    def settings(self, scheme: Scheme, trials: int) -> list[Row]:
        """What was chosen for a scheme besides its MCS, on at most so many tuning ``trials``."""
        return pilot_choices(scheme, trials) if scheme.method == "pilot_tuned" else []

    def _with_net(
        self, own: dict[str, Row], earlier: Sequence[Row], scenario: Scenario, share: float
    ) -> list[Row]:
        """One method's rows, with the figures that count its training frames."""
        gain, efficiency = own.pop("gain", None), own["spectral_efficiency"]
        training = {row.metric: row for row in earlier if row.method == _training_method(scenario)}
        carried = training.get("spectral_efficiency", efficiency)
        rows = [*own.values(), _mixed("net_spectral_efficiency", efficiency, carried, share)]
        if gain:
            value, low, high = (100 * (getattr(gain, end) - 1) for end in ENDS)
            gain = replace(gain, metric="gain_percent", value=value, low=low, high=high)
            # `pilot` has no gain over itself, and a method without an MCS loses everything.
            fixed = Row.exact("", "", 0 if carried.value else -100, 0)
            rows += [
                gain,
                _mixed("net_gain_percent", gain, training.get(gain.metric, fixed), share),
            ]
        return rows

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        metrics = ["efficiency_at_limit", "net_efficiency_at_limit"]
        return [Plot(name="efficiency", x=last_swept(swept), metrics=metrics)]

    def draw(self, run: Finished) -> dict[str, Figure]:
        if self.figures is not None or not with_metrics(run.rows, "spectral_efficiency"):
            return super().draw(run)
        plots = self.default_plots(run.swept)
        shown = [plot.changed(metrics=held(run.rows, *plot.metrics)) for plot in plots]
        return super().draw(run) if shown == plots else self.changed(figures=shown).draw(run)

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        coded, target = {row.method for row in with_metrics(rows, "mcs")}, at_frame(self.target)
        rows = [row for row in rows if row.method in coded and target.items() <= row.labels.items()]
        title = f"Frame {self.target}, efficiency at a BLER of {self.max_bler:g}"
        title = title if with_metrics(rows, *AT_THE_MCS) else f"Frame {self.target}"
        tables = [Table(title, with_metrics(rows, *held(rows, *PRINTED)), in_title=(*target,))]
        over_best = with_metrics(rows, *OVER_BEST)
        if over_best and len(coded - {row.method for row in over_best}) > 1:
            title = "Over the best receiver that reads its own pilot"
            tables.append(Table(title, over_best, in_title=(*target,)))
        return tables + pilot_table(rows)


def held(rows: Sequence[Row], *metrics: str) -> list[str]:
    """``metrics``, or where ``rows`` have none at the limit, those at the chosen MCS."""
    return [x if with_metrics(rows, *AT_THE_MCS) else AT_THE_MCS.get(x, x) for x in metrics]


def _training_method(scenario: Scenario) -> str:
    """The method whose frames are like the training frames."""
    return "pilot" if scenario.pdr_db == PAPER_PDR_DB else "pilot_training"


def _mixed(metric: str, first: Row, second: Row, share: float) -> Row:
    """``share`` of one row and the rest of another. The interval is a little too wide."""
    value, low, high = (
        share * getattr(first, end) + (1 - share) * getattr(second, end) for end in ENDS
    )
    return replace(first, metric=metric, value=value, low=low, high=high)
