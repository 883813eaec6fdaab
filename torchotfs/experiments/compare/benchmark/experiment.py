"""Which predictor is best, on cases that stay the same from one paper to the next?"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import matplotlib as mpl
from matplotlib.figure import Figure
from pydantic import Field
from torch import nn

from torchotfs._support.shipped import shipped
from torchotfs.experiments.compare.benchmark.coverage import covers, recipes_of
from torchotfs.experiments.compare.benchmark.probes import SimilarityProbe, TimedStateProbe
from torchotfs.experiments.compare.measured import DRAWN_PAST, Measured
from torchotfs.files.checkpoints import shipped_predictors
from torchotfs.files.recipes import load_recipe
from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Count, Experiment, Finished, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.limit import LimitProbe
from torchotfs.harness.measuring.links import RESERVED
from torchotfs.harness.probes import ErrorProbe, Methods, Together
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.predictors import BUILT_IN, PredictorSettings
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import resolve
from torchotfs.predict.responses import needs_pulse
from torchotfs.report import plots
from torchotfs.report.panels import add_heading, finish, new_figure
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row

RECIPE, VERSION = "compare/benchmark", 1
"""Any change to that recipe's cases, or to the constants below, makes a new version."""

MAX_BLER, AHEAD = 0.1, (1, 2, 3, 4)
BANDS = {"own": range(48), "edge": range(48, 52), "next": range(48, 96)}
"""Subcarriers of channel state. Predictors see the first of these."""

ENTRANTS = {"methods", "predictors", "predictor"}
"""Keys that say who takes part, and leave the cases as they are."""

REPORTED = ("nmspe_db", "sgcs", "efficiency_at_limit", "milliseconds")


class Benchmark(Experiment):
    """Error, similarity, decoded efficiency, size and time of each predictor, from one fit a trial.

    Each row has the suite's ``version``, and is ``comparable`` if its case, trials and seed are
    the shipped recipe's. Nothing is tuned.

    Attributes:
        predictor: Further predictors, each a checkpoint or the path of a class.
        form: ``taps`` come from pilots, through the full chain. ``state`` is channel state as
            ``measured`` draws it, on which no frame is sent.
        targets: Of taps. The first is also decoded.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("pilot", "perfect")
    OWN_FIGURES: ClassVar[tuple[str, ...]] = ("benchmark",)
    ONE_ANTENNA = True

    trials: Count = 20
    predictor: Annotated[list[str], OneOrMore] = []
    form: Literal["taps", "state"] = "taps"
    targets: Annotated[list[Frame], Field(min_length=1, max_length=100)] = [(1, 0)]

    @property
    def times(self) -> Sequence[int]:
        return [n for n, _ in self.targets] if self.form == "taps" else [0]

    @property
    def noisy(self) -> bool:
        return self.form == "taps"

    def heading(self, scenario: Scenario) -> str:
        if self._is_standard(scenario):
            return f"Benchmark, version {VERSION}"
        return f"Not comparable with version {VERSION}: cases, trials or the seed were changed"

    def check(self, scenario: Scenario) -> None:
        if self.form == "state" and (scenario.recorded or scenario.source.drives):
            raise ValueError("form: state takes drawn channels; for a file, use compare/measured")
        super().check(scenario)
        self._outside(scenario, self.build_predictors(scenario))

    def build_predictors(self, scenario: Scenario, pulse: bool = True) -> dict[str, nn.Module]:
        entered = self.model_copy(update={"predictors": self._entries()})
        built = Experiment.build_predictors(entered, scenario, pulse and self.form == "taps")
        return {name: x for name, x in built.items() if self.form == "taps" or not needs_pulse(x)}

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        predictors = self.build_predictors(scenario if self.form == "taps" else scenario.aside())
        rows = (self._taps if self.form == "taps" else self._state)(predictors, scenario, loop)
        rows += [
            Row.exact(name, "parameters", sum(x.numel() for x in predictor.parameters()), 1)
            for name, predictor in predictors.items()
        ]
        standard = self._is_standard(scenario)
        altered = self.predictors.keys() & {*BUILT_IN, *shipped_predictors()}

        def marked(row: Row) -> Row:
            comparable = "yes" if standard and row.method not in altered else "no"
            return replace(row, labels={"version": VERSION, "comparable": comparable, **row.labels})

        return [marked(row) for row in rows + self._outside(scenario, predictors)]

    def _taps(self, predictors: dict[str, nn.Module], scenario: Scenario, loop: Loop) -> list[Row]:
        methods, targets = Methods(predictors), list(dict.fromkeys(self.targets))
        schemes = [Scheme("pilot", scenario.pilot_link(pdr_db=PAPER_PDR_DB))]
        schemes = schemes if "pilot" in self.methods else []
        names = [*predictors, *(["perfect"] if "perfect" in self.methods else [])]
        schemes += [Scheme(name, scenario.data_link()) for name in names]
        probe = Together(
            SimilarityProbe(methods, targets),
            ErrorProbe(methods, targets),
            LimitProbe(methods, schemes, targets[0], MAX_BLER),
        )
        return with_metrics(loop.measure(probe, scenario, self.trials, "taps"), *REPORTED)

    def _state(self, predictors: dict[str, nn.Module], scenario: Scenario, loop: Loop) -> list[Row]:
        sampler = Measured(ahead=list(AHEAD), subcarriers=BANDS["next"].stop)
        stretches = partial(sampler.drawn, scenario, DRAWN_PAST, seen=len(BANDS["own"]))
        probe = TimedStateProbe(predictors, stretches, DRAWN_PAST, AHEAD, BANDS)
        return loop.measure(probe, Scenario(), self.trials, "channel state")

    def _entries(self) -> dict[str, PredictorSettings]:
        """``predictors``, and one for each ``predictor`` under the name of its file or class."""
        entries = dict(self.predictors)
        for given in self.predictor:
            path = Path(given)
            if path.suffix in (".pt", ".ckpt") or path.is_file() or "." not in given:
                of_a_run = path.name in ("predictor.pt", "last.ckpt")
                name = path.absolute().parent.name if of_a_run else path.stem
                settings = PredictorSettings(checkpoint=given)
            else:
                name, settings = given.rpartition(".")[2], PredictorSettings(class_path=given)
            while name in (*BUILT_IN, *shipped_predictors(), *RESERVED, *entries):
                name = f"my_{name}"
            entries[name] = settings
        return entries

    def _outside(self, scenario: Scenario, predictors: dict[str, nn.Module]) -> list[Row]:
        """1 where a network was not trained on such a case. Without a recipe there is no row."""
        rows, entries = [], self._entries()
        bands: list[dict[str, Any]] = [{"band": x} for x in BANDS] if self.form == "state" else [{}]
        for name in predictors:
            stored = entries.get(name, PredictorSettings()).checkpoint
            stored = stored or (name if name in shipped_predictors() else None)
            recipes = recipes_of(stored) if stored else []
            for band in bands if recipes else ():
                above = band.get("band", "own") != "own"
                inside = any(covers(recipe, scenario, self.form, above) for recipe in recipes)
                rows.append(Row.exact(name, "outside_training", int(not inside), 1, **band))
        return rows

    def _is_standard(self, scenario: Scenario) -> bool:
        return identity(self.aside(), scenario.aside()) in _suite()

    def draw(self, run: Finished) -> dict[str, Figure]:
        rows = run.rows
        panels = _panels(rows)
        if not panels:
            return super().draw(run)
        with mpl.rc_context(plots.STYLE):
            figure, axes = new_figure(len(panels))
            for axis, (title, plot) in zip(axes, panels.items(), strict=True):
                plots.draw_into(axis, plot, rows)
                axis.set_title(plots.as_text(title))
            finish(figure, axes)
            changed = any(row.labels["comparable"] == "no" for row in rows)
            add_heading(figure, f"Version {VERSION}{', changed: not comparable' * changed}")
        return {**super().draw(run), "benchmark": figure}

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        titles = {
            "nmspe_db": "NMSPE of taps (dB)",
            "nmse_db": "NMSE of channel state (dB)",
            "sgcs": "Squared generalised cosine similarity",
            "efficiency_at_limit": f"Efficiency at a BLER of {MAX_BLER} (bit/s/Hz)",
            "outside_training": "Outside the training data (1)",
            "milliseconds": "CPU time of a trial (ms)",
        }
        hidden = ("version", "comparable", "tpnr_db")
        rows = [
            replace(row, labels={k: x for k, x in row.labels.items() if k not in hidden})
            for row in rows
        ]
        sizes = {row.method: replace(row, labels={}) for row in with_metrics(rows, "parameters")}
        return [
            *(Table(title, with_metrics(rows, key), "method") for key, title in titles.items()),
            Table("Size", [row for row in sizes.values() if row.value]),
        ]


def identity(experiment: Experiment, scenario: Scenario) -> tuple[dict[str, Any], ...]:
    """All that sets the trials of a case."""
    own = experiment.model_dump(mode="json", exclude=ENTRANTS | experiment.NEUTRAL)
    return own, scenario.model_dump(mode="json")


@functools.cache
def _suite() -> list[tuple[dict[str, Any], ...]]:
    points = resolve(load_recipe(str(shipped("recipes") / f"{RECIPE}.yaml")))[1]
    return [identity(point.experiment, point.scenario) for point in points]


def _panels(rows: Sequence[Row]) -> dict[str, Plot]:
    """By title: each case of taps against time, and each band of channel state against speed."""
    panels = {}
    for row in with_metrics(rows, "nmspe_db", "nmse_db"):
        case = {"case": row.labels["case"]} if "case" in row.labels else {}
        title = str(case.get("case", ""))
        if row.metric == "nmspe_db" and not row.labels["m"]:
            panels[title] = Plot.parse(
                {"name": "taps", "x": "n", "log": "x", "where": case | {"m": 0}}
            )
        elif "speed_kmh" in row.labels and row.labels.get("band") in ("own", "edge"):
            where = case | {"band": row.labels["band"], "ahead": AHEAD[-1]}
            keys = {"name": "state", "x": "speed_kmh", "metrics": "nmse_db", "where": where}
            place = "own band" if row.labels["band"] == "own" else "edge of the next band"
            panels[f"{title}: {AHEAD[-1]} ahead, {place}"] = Plot.parse(keys)
    return panels
