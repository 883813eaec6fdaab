"""How many frames need a pilot, and which?"""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field

from torchotfs.channel.models.paths import Paths
from torchotfs.experiments.compare.comparison import Comparison
from torchotfs.experiments.paper.efficiency import held
from torchotfs.files.settings import OneOrMore
from torchotfs.harness.data import first_trials
from torchotfs.harness.experiment import Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.scenarios.scenario import MAX_TRAINING_FRAMES, Scenario
from torchotfs.predict.bounds.paths import best_training_frames
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN, l_shape

DESIGN_CHANNELS = 12
"""Tuning channels that stand for the profile when frames are picked."""

ANY_FRAMES = ("path_fit", "spectrum_fit", "hold")
"""The built-in predictors that take scattered frames."""


class TrainingSets(Comparison):
    """Error and efficiency against the number of frames with a pilot.

    Attributes:
        pilot_frames: Their numbers.
        layout: ``adjacent`` is the paper's L. ``scattered`` is the best choice among the
            scenario's own training frames, for ``target``; it leaves out the predictors that
            need adjacent frames.
    """

    SWEPT: ClassVar[tuple[str, ...]] = ("layout", "pilot_frames")
    ONE_ANTENNA = True

    pilot_frames: Annotated[
        list[Annotated[int, Field(ge=3, le=MAX_TRAINING_FRAMES)]], OneOrMore
    ] = [9]
    layout: Annotated[list[Literal["adjacent", "scattered"]], OneOrMore] = ["adjacent", "scattered"]
    timed: bool = False

    def check(self, scenario: Scenario) -> None:
        # The scenario's own frames are only a pool to pick from, and need not be adjacent.
        super().check(scenario.changed(frames=l_shape(1).tolist()))
        scenario.check()
        if self.layout == ["scattered"] and self.pilot_frames[0] > len(scenario.training_frames):
            raise ValueError(
                f"pilot_frames: {self.pilot_frames[0]} cannot be picked from "
                f"{len(scenario.training_frames)} frames; raise training_length"
            )

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        (count,), experiment = self.pilot_frames, self
        frames = l_shape(count // 2, (count - 1) // 2)
        if self.layout == ["scattered"]:
            frames = self._scattered(scenario, count)
            usable = (*ANY_FRAMES, *self.OWN_METHODS)
            dropped = set(self.methods) - {*usable, *self.predictors}
            experiment = self.changed(
                methods=[name for name in self.methods if name in usable],
                links={name: x for name, x in self.links.items() if x.belief not in dropped},
            )
        return Comparison.measure(experiment, scenario.changed(frames=frames.tolist()), loop)

    def _scattered(self, scenario: Scenario, count: int) -> torch.Tensor:
        grid, frames = scenario.grid, scenario.training_frames
        paths = first_trials(scenario, self.seed, DESIGN_CHANNELS, "tuning").channel
        if not isinstance(paths, Paths):
            paths = paths.at(ORIGIN, grid)[:, 0]
        noise = float(scenario.tap_var)
        return best_training_frames(grid, paths, frames, [self.target], count, noise)

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        where = {"n": [self.target[0]], "m": [self.target[1]]}
        metrics = ["nmspe_db", "net_efficiency_at_limit"]
        plot = Plot(name="training_sets", x="pilot_frames", metrics=metrics, panels=["layout"])
        return [plot.changed(where=where, log="x")]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        net = with_metrics(rows, *held(rows, "net_efficiency_at_limit"))
        return [super().tables(rows)[0], Table("Net efficiency (bit/s/Hz)", net, "method")]
