"""What every experiment has: the keys of its recipe, a measurement, figures and tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from matplotlib.figure import Figure
from pydantic import Field, NonNegativeInt, PositiveInt
from torch import nn

from torchotfs.harness import plots
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Label, Row
from torchotfs.harness.predictors import PredictorSettings, build_predictor
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.settings import OneOrMore, Settings


@dataclass(frozen=True)
class Table:
    """Rows for the terminal, with a column for each metric or for each method."""

    title: str
    rows: Sequence[Row]
    columns: Literal["metric", "method"] = "metric"


@dataclass(frozen=True)
class Finished:
    """What figures are drawn from: all rows and scenarios, and the variables that were swept."""

    folder: Path
    rows: Sequence[Row]
    scenarios: Sequence[Scenario]
    swept: Sequence[str]


class Mark(Settings):
    """A value that the paper prints, to be shown beside ours."""

    value: float
    metric: str = "nmspe_db"
    at: dict[str, Label]


class Experiment(Settings):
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

    SWEPT: ClassVar[tuple[str, ...]] = ()
    """Keys of its own that a list sweeps. Each point is measured by a copy with one value."""

    NEUTRAL: ClassVar = {"figures", "marks", "show", "batch_size", "workers", "trainer"}
    """Keys that do not change the numbers, and so may change when a run is resumed."""

    trials: PositiveInt = 500
    seed: NonNegativeInt = 0
    methods: Annotated[list[str], OneOrMore] = ["esprit"]
    predictors: dict[str, PredictorSettings] = {}
    figures: list[plots.Plot] | None = None
    marks: list[Mark] = []
    show: dict[str, Annotated[list[Label], OneOrMore]] = {}
    batch_size: Annotated[int, Field(ge=1, le=4096)] = 16
    workers: Annotated[int, Field(ge=0, le=256)] = 0
    trainer: dict[str, Any] = {}

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        """The results in one scenario."""
        raise NotImplementedError

    @property
    def horizon(self) -> int:
        """The latest frame n that is looked at, for which a drive must leave room."""
        return 0

    def check(self, scenario: Scenario) -> None:
        """Raise now what would otherwise stop the run half-way."""
        scenario.check()
        self.build_predictors(scenario)
        for name in self.predictors.keys() - set(self.methods):
            build_predictor(name, self.predictors[name], scenario)

    def default_plots(self, swept: Sequence[str]) -> list[plots.Plot]:
        """The figures of a recipe that names none, given the variables that it sweeps."""
        return []

    def draw(self, run: Finished) -> dict[str, Figure]:
        """The figures, by name."""
        marks = [Row.exact("the paper", m.metric, m.value, 0, **m.at) for m in self.marks]
        wanted = self.default_plots(run.swept) if self.figures is None else self.figures
        drawn = {plot.name: plots.draw(plot, run.rows, marks) for plot in wanted}
        return {name: figure for name, figure in drawn.items() if figure}

    def write_extras(self, folder: Path, number: int) -> None:
        """Write any files of point ``number``, which was just measured, besides its rows."""

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        """What to print."""
        return [Table("Results", rows)]

    def build_predictors(self, scenario: Scenario) -> dict[str, nn.Module]:
        """The predictors among ``methods``, then those that only ``predictors`` names."""
        added = [name for name, p in self.predictors.items() if p.class_path or p.checkpoint]
        return {
            name: build_predictor(name, self.predictors.get(name), scenario, self.OWN_METHODS)
            for name in dict.fromkeys([*self.methods, *added])
            if name not in self.OWN_METHODS
        }


def with_metrics(rows: Sequence[Row], *metrics: str) -> list[Row]:
    """The rows of ``metrics``, in that order."""
    return [row for metric in metrics for row in rows if row.metric == metric]
