"""How fast is each stage, beside the obvious way, and how does it scale?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field

from torchotfs.experiments.compare.speed import processes, scaling, stages
from torchotfs.files.settings import OneOrMore
from torchotfs.harness.experiment import Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.timing import with_ratios
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.rows import Row

Part = Literal["stages", "scaling", "startup", "processes", "throughput"]

PARTS = {
    "stages": stages.stages,
    "scaling": scaling.scaling,
    "startup": processes.startup,
    "processes": processes.processes,
    "throughput": processes.throughput,
}


class Speed(Experiment):
    """Benchmarks on one thread of the CPU. Run it on an idle machine, and compare only its ratios.

    Attributes:
        trials: Frames that are decoded. The stages are timed on at most ``batch_size`` of them.
        part: ``stages`` and the whole link beside the torch path and the obvious way; ``scaling``
            by ten; the ``startup``; two ``processes`` against one, each measuring its
            ``throughput``.
    """

    SWEPT: ClassVar[tuple[str, ...]] = ("part",)
    OWN_METHODS = ("esprit",)  # What the loop is timed on.
    PREDICTS = False
    ONE_ANTENNA = True
    TPNR_ONLY = True

    part: Annotated[list[Part], OneOrMore, Field(min_length=1)] = [
        "stages",
        "scaling",
        "startup",
        "processes",
    ]

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        threads, rows = torch.get_num_threads(), []
        torch.set_num_threads(1)
        try:
            for stage, found in PARTS[self.part[0]](scenario.unequalised(), loop, self.trials):
                rows += [replace(row, labels={"stage": stage}) for row in with_ratios(found)]
                loop.progress(stage, 1, 1)
        finally:
            torch.set_num_threads(threads)
        return rows

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        rows = [replace(row, labels={"stage": row.labels["stage"]}) for row in rows]
        rates = "per_second", "megabits_per_second"
        costs = with_metrics(rows, "milliseconds", *rates, "peak_megabytes", "time_ratio")
        return [
            Table("Cost of one frame, fit or run", costs),
            Table("Decoding", with_metrics(rows, "lost_frames", "false_crc_passes")),
        ]
