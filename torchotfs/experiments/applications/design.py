"""Can gradient descent through the whole link learn its PDR and its constellation?"""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, ClassVar

import matplotlib as mpl
import torch
from matplotlib.figure import Figure
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from torchotfs.coding.constellation import Constellation
from torchotfs.coding.nr import NRCode
from torchotfs.files.settings import Decibels, OneOrMore
from torchotfs.harness.data import MAX_BATCH, seeds_of
from torchotfs.harness.experiment import Count, Experiment, Finished, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Kind, Quantity
from torchotfs.harness.probes import Probe, Sample
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.harness.training.losses import cross_entropy
from torchotfs.report import panels, plots
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.report.signals import plot_constellation
from torchotfs.report.styles import BUILT_IN
from torchotfs.waveform.grid import ORIGIN

PDR_GRID_DB: list[float] = [-14, -11, -9, -7, -5, -3, 0]
INFORMATION = "information_bits"
METRICS: dict[str, Kind] = {INFORMATION: "ratio", "information_gain": "ratio", "bler": "share"}


class Transmitter(nn.Module):
    """What is learned: the PDR and the constellation of a frame with a pilot."""

    def __init__(self, bits_per_symbol: int, pdr_db: float) -> None:
        super().__init__()
        self.constellation = Constellation(bits_per_symbol)
        self.pdr_db = nn.Parameter(torch.tensor(float(pdr_db)))

    def forward(self, trials: Trials, bits: Tensor) -> Tensor:
        """The LLRs of ``bits`` after channel, pilot estimate, equaliser and demapper."""
        link = trials.scenario.pilot_link(pdr_db=self.pdr_db)
        y = link.send(
            trials.channel, ORIGIN, self.constellation(bits), generator=trials.source("target")
        )
        return self.constellation.llrs(*link.equalise(y))


def information(llrs: Tensor, bits: Tensor, bits_per_symbol: int) -> Tensor:
    """Bits per symbol ``[B]`` that a decoder could get: what the LLRs' cross-entropy leaves."""
    return bits_per_symbol * (1 - cross_entropy(llrs, bits).mean((1, 2)))


class DesignProbe(Probe):
    """Each transmitter's information per symbol, its gain over the first, and its decoded BLER."""

    def __init__(self, transmitters: Sequence[tuple[str, Transmitter]], code: NRCode) -> None:
        super().__init__()
        self.members, self.code = nn.ModuleList(x for _, x in transmitters), code
        self.quantities = [
            Quantity(name, metric, kind, {"pdr_db": round(x.pdr_db.item(), 2)})
            for name, x in transmitters
            for metric, kind in METRICS.items()
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        code, first = self.code, None
        bits = trials.bits(1, code.info_bits)
        coded = code.coded_bits(bits)
        for transmitter in self.members:
            llrs = transmitter(trials, coded)
            carried = information(llrs, coded, code.bits_per_symbol)
            decoded, crc_ok = code.decode_llrs(llrs)
            first = carried if first is None else first
            yield carried, 1.0
            yield carried - first, 1.0
            yield ~(crc_ok & (decoded == bits).all(-1)), 1.0


class Design(Experiment):
    """Learns on the training split, and is tested beside a grid search over the PDR with QAM.

    Both methods are always measured, since the gain of one refers to the other.

    Attributes:
        mcs: Sets the constellation's size, and the code of the test.
        steps: Of Adam, each on ``frames_per_step`` new channels.
        frames_per_step: The batch of a step.
        pdr_rate: The learning rate of the PDR, in dB. It starts from the scenario's ``pdr_db``.
        point_rate: The same for the points.
        pdr_grid: The PDRs that are tried with QAM.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("learned", "qam")
    PREDICTS = False
    ONE_ANTENNA = True
    TPNR_ONLY = True  # At one Es/N₀ the pilot would be free.
    OWN_FIGURES = ("design",)

    methods: Annotated[list[str], OneOrMore] = []
    mcs: Annotated[int, Field(ge=0, le=28)] = 13
    steps: Count = 120
    frames_per_step: Annotated[int, Field(ge=1, le=MAX_BATCH)] = 4
    pdr_rate: PositiveFloat = 0.4
    point_rate: PositiveFloat = 0.01
    pdr_grid: Annotated[list[Decibels], OneOrMore, Field(min_length=1)] = PDR_GRID_DB

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        scenario = scenario.uncoded()  # Its blocks are decoded outside their link.
        code = NRCode(self.mcs, scenario.pilot_link().num_symbols)
        learned = loop.share(self._learn(scenario, code, loop))
        grid = sorted(
            {scenario.pdr_db, *self.pdr_grid}, key=lambda pdr_db: pdr_db != scenario.pdr_db
        )
        tried = [("qam", Transmitter(code.bits_per_symbol, pdr_db)) for pdr_db in grid]
        rows = loop.measure(
            DesignProbe([*tried, ("learned", learned)], code), scenario, self.trials, "testing"
        )
        best = max(
            (r for r in with_metrics(rows, INFORMATION) if r.method == "qam"), key=lambda r: r.value
        )
        rows += [
            Row.exact("qam", "best_pdr_db", float(best.labels["pdr_db"]), self.trials),
            Row.exact(
                "learned", "best_pdr_db", learned.pdr_db.item(), self.steps * self.frames_per_step
            ),
        ]
        points = torch.view_as_real(learned.constellation.points).tolist()
        return rows + [
            Row.exact("learned", metric, value, self.steps * self.frames_per_step, point=number)
            for number, point in enumerate(points)
            for metric, value in zip(("in_phase", "quadrature"), point, strict=True)
        ]

    def _learn(self, scenario: Scenario, code: NRCode, loop: Loop) -> Transmitter:
        learned, order = Transmitter(code.bits_per_symbol, scenario.pdr_db), code.bits_per_symbol
        groups = [
            {"params": [learned.pdr_db], "lr": self.pdr_rate},
            {"params": learned.constellation.parameters(), "lr": self.point_rate},
        ]
        # The first gradients are far the largest, so Adam must forget their size quickly.
        optimizer = torch.optim.Adam(groups, betas=(0.8, 0.95))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        for step in range(self.steps):
            trials = scenario.draw(seeds_of("train", self.seed, range(self.frames_per_step), step))
            bits = trials.bits(1, code.num_symbols * order)
            optimizer.zero_grad()
            (-information(learned(trials, bits), bits, order).mean()).backward()
            optimizer.step()
            schedule.step()
            loop.progress("learning", step + 1, self.steps)
        return learned

    def draw(self, run: Finished) -> dict[str, Figure]:
        if run.swept or self.figures is not None:
            return super().draw(run)
        titles = {"information_gain": "Gain over the starting PDR (bit/symbol)"}
        plot = Plot(name="design", x="pdr_db", metrics=list(titles), titles=titles)
        x, y = (
            [row.value for row in with_metrics(run.rows, axis)]
            for axis in ("in_phase", "quadrature")
        )
        learned = torch.complex(torch.tensor(x), torch.tensor(y))
        qam = Constellation(round(math.log2(len(x)))).points.detach()
        with mpl.rc_context(plots.STYLE):
            figure, (curve, points) = panels.new_figure(2)
            plots.draw_into(curve, plot, run.rows)
            for method, symbols, size in ("qam", qam, 50), ("learned", learned, 8):
                style = BUILT_IN[method]
                plot_constellation(points, symbols, color=style.colour, marker=style.marker, s=size)
            panels.finish(figure, [curve, points])
        return {"design": figure}

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        measured = with_metrics(rows, INFORMATION, "information_gain", "bler")
        return [
            Table("Frames with a pilot", measured),
            Table("Choice", with_metrics(rows, "best_pdr_db")),
        ]
