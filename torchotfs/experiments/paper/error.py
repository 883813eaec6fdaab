"""How large is the prediction error, and where?"""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.probes import BoundProbe, ErrorProbe, Methods, Probe, Together
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import MAX_FRAME

Steps = Annotated[list[Annotated[int, Field(ge=0, le=MAX_FRAME)]], OneOrMore, Field(max_length=100)]


class PredictionError(Experiment):
    """NMSPE of each method at each target. One fit serves all targets.

    Attributes:
        targets: Frames to predict.
        distances: Adds (d, 0), (0, d) and (d, d) for each d.
        mesh: Adds every (n, m) with both in this list.
        medians: Also report the median over trials.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("bound",)

    targets: list[Frame] = []
    distances: Steps = []
    mesh: Steps = []
    medians: bool = False

    @property
    def all_targets(self) -> list[Frame]:
        """Each target once."""
        rays = [(d * n, d * m) for n, m in ((1, 0), (0, 1), (1, 1)) for d in self.distances]
        mesh = [(n, m) for n in self.mesh for m in self.mesh]
        return list(dict.fromkeys([*self.targets, *rays, *mesh])) or [self.default_target]

    @property
    def default_target(self) -> Frame:
        """Of a recipe that names none."""
        return 60, 60

    @property
    def times(self) -> Sequence[int]:
        return [n for n, _ in self.all_targets]

    def probe(self, methods: Methods) -> Probe:
        """What is measured."""
        errors = ErrorProbe(methods, self.all_targets, bool(methods.predictors) and self.medians)
        return Together(errors, BoundProbe(self.all_targets)) if "bound" in self.methods else errors

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        methods, scenario = Methods(self.build_predictors(scenario)), scenario.unequalised()
        if not methods.predictors:  # The bound sends no frame.
            scenario = scenario.aside("interference")
        return loop.measure(self.probe(methods), scenario, self.trials, "prediction error")

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        return [Plot(name="error", x="distance", panels=[*swept, "direction"], log="x")]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [
            Table("NMSPE (dB)", with_metrics(rows, "nmspe_db"), "method"),
            Table("Median NMSPE (dB)", with_metrics(rows, "median_nmspe_db"), "method"),
        ]
