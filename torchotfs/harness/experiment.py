"""What every experiment has: the keys of its recipe, a measurement, figures and tables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from matplotlib.figure import Figure
from pydantic import Field, NonNegativeInt, model_validator
from torch import nn

from torchotfs._support import checks
from torchotfs.files.settings import OneOrMore, Settings
from torchotfs.harness.data import MAX_BATCH, MAX_COUNT, MAX_WORKERS
from torchotfs.harness.loop import Loop
from torchotfs.harness.scenarios.predictors import PredictorSettings, build_predictor
from torchotfs.harness.scenarios.reads import Watched
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.predict.arms import find_arms
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.linear import ArmPredictor
from torchotfs.report import plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Label, Row, as_label
from torchotfs.waveform.grid import MAX_FRAME

Count = Annotated[int, Field(ge=1, le=MAX_COUNT)]
"""Of things that are all run. A key that only caps another needs no limit."""


@dataclass(frozen=True)
class Table:
    """Rows for the terminal, with a column for each metric or for each method.

    Attributes:
        in_title: The variables whose values the title already gives.
    """

    title: str
    rows: Sequence[Row]
    columns: Literal["metric", "method"] = "metric"
    in_title: tuple[str, ...] = ()


@dataclass(frozen=True)
class Finished:
    """What figures are drawn from: all rows and scenarios, and the variables that were swept."""

    folder: Path
    rows: Sequence[Row]
    scenarios: Sequence[Scenario]
    swept: Sequence[str]


class Mark(Settings):
    """A value that the paper prints, to be shown beside ours.

    Attributes:
        value: As printed.
        metric: What it is a value of.
        at: The swept variables at which it holds.
    """

    value: float
    metric: str = "nmspe_db"
    at: dict[str, Label]

    @model_validator(mode="after")
    def _whole_frames(self) -> Self:
        for name in ("n", "m"):
            checks.whole(name, self.at.get(name, 0), -MAX_FRAME, MAX_FRAME)  # type: ignore[arg-type]
        return self


class Experiment(Watched):
    """A question, measured once in each scenario that a recipe sweeps.

    Attributes:
        trials: Per point.
        seed: Of all trials.
        methods: Names of the methods to compare.
        predictors: How to build a method, where it is not built in or takes arguments.
        figures: What to draw. By default, the experiment's own choice.
        marks: The paper's values.
        show: Limits the printed tables to rows with these values.
        batch_size: Trials per batch and process.
        workers: DataLoader workers per process.
        trainer: Arguments of ``lightning.Trainer``.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ()
    """The methods of this experiment that are not predictors."""

    PREDICTS: ClassVar[bool] = True
    """Whether it also runs predictors."""

    ONE_ANTENNA: ClassVar[bool] = False
    """Whether it refuses several."""

    TPNR_ONLY: ClassVar[bool] = False
    """Whether it refuses ``snr_db``, since its frames share a TPNR but no Es/N₀."""

    UNUSED: ClassVar[tuple[str, ...]] = ()
    """Keys of the scenario to refuse. Any other that ``measure`` never reads draws a warning."""

    OWN_FIGURES: ClassVar[tuple[str, ...]] = ()
    """The names of the figures that ``draw`` makes by itself."""

    SWEPT: ClassVar[tuple[str, ...]] = ()
    """Keys of its own that a list sweeps. Each point is measured by a copy with one value."""

    NEUTRAL: ClassVar = {"figures", "marks", "show", "batch_size", "workers", "trainer"}
    """Keys that do not change the numbers, and so may change when a run is resumed."""

    trials: Count = 500
    seed: NonNegativeInt = 0
    methods: Annotated[list[str], OneOrMore] = ["esprit"]
    predictors: dict[str, PredictorSettings] = {}
    figures: list[Plot] | None = None
    marks: list[Mark] = []
    show: dict[str, Annotated[list[Label], OneOrMore]] = {}
    batch_size: Annotated[int, Field(ge=1, le=MAX_BATCH)] = 16
    workers: Annotated[int, Field(ge=0, le=MAX_WORKERS)] = 0
    trainer: dict[str, Any] = {}

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        """The results in one scenario."""
        raise NotImplementedError

    @property
    def times(self) -> Sequence[int]:
        """The n of the frames that are looked at, for which a drive must leave room."""
        return [0]

    @property
    def other_methods(self) -> tuple[str, ...]:
        """``OWN_METHODS``, and any more that these settings add."""
        return self.OWN_METHODS

    @property
    def noisy(self) -> bool:
        """Whether frames meet the scenario's noise, whose level then labels every row."""
        return True

    def unused(self) -> tuple[str, ...]:
        """``UNUSED``, or what takes its place with these settings."""
        return self.UNUSED

    def heading(self, scenario: Scenario) -> str:
        """What is printed above the results, to say which channels they hold for."""
        return scenario.source.heading

    def check(self, scenario: Scenario) -> None:
        """Raise now what would otherwise stop the run half-way."""
        kind = type(self).__name__
        if self.ONE_ANTENNA and scenario.antennas > 1:
            raise ValueError(f"antennas: the {kind} experiment works with one only")
        if self.TPNR_ONLY and scenario.snr_db is not None:
            raise ValueError(f"snr_db: the {kind} experiment takes its level from tpnr_db only")
        for name in [*self.methods, *self.predictors]:
            if not self.PREDICTS and name not in self.OWN_METHODS:
                raise ValueError(f"the {kind} experiment runs no predictor, so it takes no {name}")
        if taken := [name for name in self.predictors if name in self.OWN_METHODS]:
            raise ValueError(f"predictors.{taken[0]}: that name is the experiment's own method")
        scenario.check()
        for name, predictor in self.build_predictors(scenario).items():
            if isinstance(predictor, ESPRIT | ArmPredictor):
                find_arms(scenario.training_frames, name)
            still = isinstance(predictor, PathFit) and predictor.carrier_frequency is None
            if still and scenario.source.moving:
                message = f"{name} takes these moving paths to be still; set carrier_frequency"
                warnings.warn(message, stacklevel=2)
        for name in self.predictors.keys() - set(self.methods):
            build_predictor(name, self.predictors[name], scenario)

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        """The figures of a recipe that names none, given the variables that it sweeps."""
        return []

    def draw(self, run: Finished) -> dict[str, Figure]:
        """The figures, by name."""
        marks = [Row.exact("the paper", m.metric, m.value, 0, **m.at) for m in self.marks]
        figures = {}
        by_snr = all(scenario.snr_db is not None for scenario in run.scenarios)
        for wanted in self.wanted_plots(run.swept):
            rows = run.rows
            plot = wanted.changed(x="snr_db") if by_snr and wanted.x == "tpnr_db" else wanted
            # A variable that the recipe's figure sweeps may have been set to one value.
            if plot.x in Scenario.model_fields and plot.x not in run.swept:
                fixed = {plot.x: as_label(getattr(run.scenarios[0], plot.x))}
                rows = [replace(row, labels={**fixed, **row.labels}) for row in rows]
            if figure := plots.draw(plot, rows, marks):
                figures[plot.name] = figure
            if self.figures is not None and (fault := plot.fault(rows, bool(figure))):
                warnings.warn(f"figure {plot.name}: {fault}", stacklevel=2)
        return figures

    def wanted_plots(self, swept: Sequence[str]) -> list[Plot]:
        """The recipe's figures, or else the default ones."""
        return self.default_plots(swept) if self.figures is None else self.figures

    def write_extras(self, folder: Path, number: int) -> None:
        """Write any files of point ``number``, which was just measured, besides its rows."""

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        """What to print."""
        return [Table("Results", rows)]

    def build_predictors(self, scenario: Scenario, pulse: bool = True) -> dict[str, nn.Module]:
        """The predictors among ``methods``, then those that only ``predictors`` names."""
        added = [name for name, p in self.predictors.items() if p.class_path or p.checkpoint]
        return {
            name: build_predictor(
                name, self.predictors.get(name), scenario, self.other_methods, pulse
            )
            for name in dict.fromkeys([*self.methods, *added])
            if name not in self.other_methods
        }


def with_metrics(rows: Sequence[Row], *metrics: str) -> list[Row]:
    """The rows of ``metrics``, in that order."""
    return [row for metric in metrics for row in rows if row.metric == metric]


def last_swept(swept: Sequence[str]) -> str:
    """The variable for a default plot's horizontal axis."""
    return swept[-1] if swept else "tpnr_db"
