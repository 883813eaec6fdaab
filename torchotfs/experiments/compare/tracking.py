"""What does a receiver deliver along a drive, with pilots always, on demand, or never?"""

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, Literal

import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt, PrivateAttr

from torchotfs._support import checks
from torchotfs.channel.models.paths import Paths
from torchotfs.files.settings import Decibels, OneOrMore
from torchotfs.harness.data import MAX_COUNT
from torchotfs.harness.experiment import Count, Experiment, Finished, Table, with_metrics
from torchotfs.harness.loop import Loop, Progress
from torchotfs.harness.measuring.tuning import Tuner, pilot_choices, pilot_table
from torchotfs.harness.metrics import GAIN, POSITIVE, SHARE, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.harness.scenarios.sources import frames_in
from torchotfs.link.adaptive.link import AdaptiveLink
from torchotfs.mac.tracking import session
from torchotfs.mac.tracking.tracker import Tracker
from torchotfs.report.rows import Label, Row
from torchotfs.report.timeline import COLUMNS, draw_timeline, timeline_lines
from torchotfs.report.writer import write_csv
from torchotfs.waveform.grid import MAX_FRAME, ORIGIN

Name = Literal["pilot", "pilot_tuned", "tracked", "perfect"]

METRICS = {"net_spectral_efficiency": POSITIVE, "bler": SHARE, "pilot_share": SHARE}
GAINS = {"net_gain_percent": "pilot", "net_gain_over_tuned_percent": "pilot_tuned"}
SEARCH_TRIALS = 48
"""Places along the drives at which ``pilot_tuned`` tries each pilot."""

DRAWN_DRIVES, DRAWN_FRAMES = 8, 100
"""The defaults of ``trials`` and ``length`` for channels that have no end of their own."""

WORST = "worst_share_of_perfect"


class SessionProbe(Probe):
    """Runs every method along the trials' drives. A whole drive is one trial.

    Args:
        drives: How many different ones there are. Trials take them in turn.

    Attributes:
        timeline: A line for each frame and method of the first batch.
    """

    def __init__(
        self,
        methods: Mapping[str, Callable[[], session.Method]],
        frames: int | None,
        delay: int,
        progress: Progress,
        drives: int,
    ) -> None:
        super().__init__()
        self.methods, self.frames, self.delay, self.progress = methods, frames, delay, progress
        self.gains = [
            (name, gain)
            for gain, base in GAINS.items()
            for name in methods
            if base in methods and name not in (base, "pilot")
        ]
        self.drives, self.quantities = drives, []
        self.rivals = [name for name in methods if name != "perfect" and "perfect" in methods]
        for name in methods:
            self.quantities += [Quantity(name, m, "ratio", within=x) for m, x in METRICS.items()]
            self.quantities += [Quantity(name, "nmspe_db", "ratio_db")]
            self.quantities += [Quantity(name, "late_share", "ratio", within=SHARE)]
        self.quantities += [Quantity(name, gain, "ratio", within=GAIN) for name, gain in self.gains]
        for name in self.rivals:
            self.quantities += [Quantity(name, "share_of_perfect", "ratio", within=POSITIVE)]
            self.quantities += [Quantity(name, WORST, "ratio")] * drives
        self.timeline: list[Sequence[Label]] = []

    def forward(self, trials: Trials) -> Iterable[Sample]:
        air, drive, first = trials.scenario.data_link(), trials.channel, not self.timeline
        if isinstance(drive, Paths):
            frames = self.frames or DRAWN_FRAMES
        else:
            drive, frames = drive.starting_at(0), self.frames or frames_in(drive, air.grid)
        delivered = {}
        for name, make in self.methods.items():
            sums = drive.gain.real.new_zeros(6, len(trials), dtype=torch.float64)
            records = session.run_session(
                air, drive, make(), frames, self.delay, trials.source("session")
            )
            for n, record in enumerate(records):
                counts = (
                    record.bits,
                    record.bits == 0,
                    record.sent.has_pilot,
                    record.bits * record.late,
                )
                sums += torch.stack([x.double() for x in (*counts, record.error, record.energy)])
                if first:
                    self.timeline += timeline_lines(trials.seeds.trials, n, name, record, air.grid)
                self.progress(name, n + 1, frames)
            delivered[name], lost, pilots, late, error, energy = sums
            yield delivered[name], frames * air.grid.frame_area
            yield from ((lost, frames), (pilots, frames), (error, energy * (name != "perfect")))
            yield late, delivered[name] * (name == "tracked")
        for name, gain in self.gains:
            yield 100 * (delivered[name] - delivered[GAINS[gain]]), delivered[GAINS[gain]]
        which = torch.tensor(trials.seeds.trials, device=drive.gain.device) % self.drives
        each = torch.nn.functional.one_hot(which, self.drives)
        for name in self.rivals:
            yield delivered[name], delivered["perfect"]
            yield each * delivered[name][:, None], each * delivered["perfect"][:, None]

    def finish(self, rows: list[Row]) -> list[Row]:
        """Of each method's shares on single drives, only the least is kept."""
        shares = sorted((row for row in rows if row.metric == WORST), key=lambda row: -row.value)
        worst = {x.method: Row.exact(x.method, WORST, x.value, x.trials) for x in shares}
        kept = [row for row in rows if row.metric != WORST]
        return kept + [worst[name] for name in self.rivals if name in worst]


class Tracking(Experiment):
    """Net efficiency along whole drives, with every pilot, lost frame and outage counted.

    All methods meet the same drive and noise, and choose their MCS by the same rule. On a
    channel that is drawn, or a file of paths, each trial is a drive of its own.

    Attributes:
        repeats: Runs of each drive, with other noise. ``trials``, if set, gives the total instead.
            For a drawn channel that is 8 by default.
        feedback_delay: Frames until a pilot request or an MCS takes effect.
        memory: Frames that the tracker keeps.
        tracker_pdr_db: Of its frames with a pilot. About √(taps/MN) is best for any pilot.
        length: If set, only so many frames of each drive. A drawn channel has 100 by default.
        mcs_table: 1, 2 or 4, of TS 38.214.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("pilot", "pilot_tuned", "tracked", "perfect")
    PREDICTS = False
    ONE_ANTENNA = True
    TPNR_ONLY = True
    OWN_FIGURES = ("timeline",)

    methods: Annotated[list[Name], OneOrMore, Field(min_length=1)] = [*OWN_METHODS]  # type: ignore[assignment, list-item]
    trials: Count | None = None  # type: ignore[assignment]
    repeats: PositiveInt = 1
    feedback_delay: PositiveInt = 4
    memory: Annotated[int, Field(ge=2, le=1000)] = 10
    tracker_pdr_db: Decibels = -8.0
    length: Annotated[int, Field(ge=1, le=MAX_FRAME + 1)] | None = None
    mcs_table: Literal[1, 2, 4] = 1
    _timeline: list[Sequence[Label]] = PrivateAttr([])

    @property
    def times(self) -> Sequence[int]:
        return [(self.length or 1) - 1]

    def check(self, scenario: Scenario) -> None:
        if self.repeats > 1 and not scenario.source.drives:
            raise ValueError(f"repeats: {scenario.channel} holds no drive to repeat; set trials")
        if not self.trials:
            checks.whole("repeats", self.repeats, most=MAX_COUNT // (scenario.source.drives or 1))
        super().check(scenario.changed(frames=ORIGIN))

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        scenario = scenario.changed(frames=ORIGIN)
        if "pilot_tuned" not in self.methods:  # A session begins with its drive.
            scenario = scenario.aside("horizon", "lookback")
        # Frames of `perfect` carry no pilot.
        own = scenario if "pilot" in self.methods else scenario.aside("layout", "estimator")
        paper, rows = own.pilot_layout(pdr_db=PAPER_PDR_DB), []
        link = AdaptiveLink.on_demand(paper, self.mcs_table, **own.receiver(paper))
        methods: dict[str, Callable[[], session.Method]] = {
            "pilot": partial(session.memoryless, link),
            "perfect": partial(session.memoryless, link, True, bool(scenario.interference)),
        }
        if "tracked" in self.methods:
            layout = scenario.pilot_layout(pdr_db=self.tracker_pdr_db)
            keys = scenario.source.carrier_frequency, self.feedback_delay, self.memory
            tracker = Tracker(layout, *keys, self.mcs_table, **scenario.receiver(layout))
            methods["tracked"] = partial(session.tracked, tracker)
        if "pilot_tuned" in self.methods:
            tuner = Tuner(loop, scenario, Methods({}), (0, 0), SEARCH_TRIALS, 0.1, self.mcs_table)
            tuned = tuner.best_pilot(adaptive=True)
            tuned_link = AdaptiveLink.steady(tuned.link, self.mcs_table)
            methods["pilot_tuned"] = partial(session.memoryless, tuned_link)
            rows = pilot_choices(tuned, SEARCH_TRIALS)
        trials = self.trials or self.repeats * (scenario.source.drives or DRAWN_DRIVES)
        probe = SessionProbe(
            {name: methods[name] for name in self.methods},
            self.length,
            self.feedback_delay,
            loop.progress,
            scenario.source.drives or trials,
        )
        rows += loop.measure(probe, scenario, trials, "drives")
        self._timeline = probe.timeline
        return rows

    def write_extras(self, folder: Path, number: int) -> None:
        write_csv(folder / f"{_timeline_name(number)}.csv", [COLUMNS, *self._timeline])

    def draw(self, run: Finished) -> dict[str, Figure]:
        figures = super().draw(run)
        for name in map(_timeline_name, range(len(run.scenarios))):
            path = run.folder / f"{name}.csv"
            text = path.read_text(encoding="utf-8") if path.exists() else ""
            # A finished run whose timeline was deleted still has its results.
            if lines := list(csv.DictReader(text.splitlines())):
                figures[name] = draw_timeline(lines)
        return figures

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        shown = with_metrics(rows, "net_spectral_efficiency", *GAINS, "bler", "pilot_share")
        shares = with_metrics(rows, "share_of_perfect", WORST, "late_share")
        tables = [Table("Whole drives", shown), *[Table("Against perfect", shares)] * bool(shares)]
        return tables + pilot_table(rows)


def _timeline_name(number: int) -> str:
    return f"timeline-{number + 1}" if number else "timeline"
