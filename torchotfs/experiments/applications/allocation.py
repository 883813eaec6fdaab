"""What do users gain when a block of future frames is shared out by predicted SINR?"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import Field
from torch import Tensor

from torchotfs._support import draws
from torchotfs._support.text import refuse_unknown_keys
from torchotfs.coding import rates
from torchotfs.files.settings import Decibels, Frame, OneOrMore
from torchotfs.harness.experiment import Count, Experiment, Finished, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.tuning import MARGINS_DB, bits_by_margin, suggested_bits
from torchotfs.harness.metrics import GAIN, POSITIVE, SHARE, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.adaptive.code import AdaptiveCode
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.link.zak.receiver import for_rates
from torchotfs.mac.scheduling import ProportionalFair, jain_index, round_robin
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row
from torchotfs.waveform.grid import ORIGIN

BASELINE = "round_robin"
RECEIVERS = {BASELINE: "path_fit", "hold": "path_fit"}
METRICS = {"spectral_efficiency": POSITIVE, "gain_percent": GAIN, "fairness": SHARE, "bler": SHARE}


class Allocation(Experiment):
    """Decoded sum rate and fairness of users who share a block of frames without pilots.

    Attributes:
        powers_db: Each user's mean power, relative to the scenario's TPNR.
        block: The frames that are shared. Round robin deals them out in this order.
        receivers: Methods that only schedule, each with the method whose belief sets its MCS and
            equalises its frames. That of ``round_robin`` and ``hold`` is by default ``path_fit``.
            Any other method does all three itself.
        mcs_table: 1, 2 or 4, of TS 38.214.
        tuning_trials: On which the MCS margins are chosen. By default a quarter of ``trials``.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = (BASELINE, "perfect")
    ONE_ANTENNA = True
    TPNR_ONLY = True

    methods: Annotated[list[str], OneOrMore] = ["path_fit", "perfect"]
    powers_db: Annotated[list[Decibels], OneOrMore, Field(min_length=1, max_length=64)] = [0, -6]
    block: Annotated[list[Frame], Field(min_length=1, max_length=256)] = [
        (n, m) for n in (5, 10) for m in (0, -5, -10)
    ]
    receivers: dict[str, str] = {}
    mcs_table: Literal[1, 2, 4] = 1
    tuning_trials: Count | None = None

    @property
    def times(self) -> Sequence[int]:
        return [n for n, _ in self.block]

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        if len(set(self.block)) < len(self.block):
            raise ValueError(f"block must hold each frame once, got {self.block!r:.60}")
        self._methods(scenario)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        methods, receivers = self._methods(scenario)
        count = self.tuning_trials or math.ceil(self.trials / 4)
        tuned = list(dict.fromkeys(receivers.values()))
        search = _Search(self, methods, tuned)
        found = loop.measure(search, scenario, count, "searching the margins", "tuning")
        best = np.reshape([row.value for row in found], (len(tuned), -1)).argmax(-1)
        margins = {name: MARGINS_DB[index] for name, index in zip(tuned, best, strict=True)}
        probe = _Decode(self, methods, receivers, margins)
        return loop.measure(probe, scenario, self.trials, "decoding") + [
            Row.exact(name, "margin_db", margins[receiver], count)
            for name, receiver in receivers.items()
        ]

    def _methods(self, scenario: Scenario) -> tuple[Methods, dict[str, str]]:
        """Every predictor that is needed, and each scheduler's receiver. The baseline is first."""
        names = [BASELINE, *self.build_predictors(scenario), *self.methods]
        refuse_unknown_keys(self.receivers, [*names, *RECEIVERS], "receivers")
        receivers = {name: (RECEIVERS | self.receivers).get(name, name) for name in names}
        if BASELINE in receivers.values():
            raise ValueError(
                f"receivers: {BASELINE} knows no channel, so it needs a method such as path_fit "
                f"and cannot be one, got {self.receivers}"
            )
        needed = self.changed(methods=[*receivers, *receivers.values()])
        return Methods(needed.build_predictors(scenario)), receivers

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        titles = {"spectral_efficiency": "Sum rate (bit/s/Hz)", "fairness": "Jain's index"}
        keys = {"name": "allocation", "x": "scheduler", "metrics": [*titles], "panels": swept}
        return [Plot.parse(keys | {"titles": titles | {"scheduler": "Scheduler"}})]

    def draw(self, run: Finished) -> dict[str, Figure]:
        rows = [replace(row, labels={**row.labels, "scheduler": row.method}) for row in run.rows]
        return super().draw(replace(run, rows=rows))

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [Table("Sum over users", with_metrics(rows, *METRICS))]


class Cell:
    """The users of a batch of trials, flat as ``[B·U, ...]``, each with a channel of its own."""

    def __init__(self, trials: Trials, powers_db: Sequence[float], block: Sequence[Frame]) -> None:
        self.trials, self.block, self.users = trials, block, len(powers_db)
        scenario, device = trials.scenario, trials.channel.gain.device
        # Numbered like trials, users also take a file's channels in turn.
        numbers = tuple(t * self.users + u for t in trials.seeds.trials for u in range(self.users))
        seeds = replace(trials.seeds, trials=numbers)
        self.channel = scenario.draw(seeds).to(device).channel
        self.paths = self.channel.at(block, scenario.grid)
        # A weaker channel in the same noise is the same channel at a lower TPNR.
        powers = torch.tensor(powers_db, device=device, dtype=torch.float64).repeat(len(trials))
        self.tpnr_db = scenario.tpnr_db + powers.unsqueeze(-1)
        self.link = self._link(scenario.data_link(), self.tpnr_db)
        self.gauge = self._link(self.link, self.tpnr_db)
        self.gauge.equaliser = for_rates(self.link.equaliser, scenario.grid)
        self.estimate = self._link(scenario.pilot_link(), self.tpnr_db).sound(
            self.channel, scenario.training_frames, generator=draws.fork(seeds, "training")
        )
        self.in_turn = round_robin(self.users, len(block), device).expand(len(trials), -1)

    def belief(self, methods: Methods, name: str) -> Belief:
        """What a method takes every user's channel to be in every frame, ``[B·U, F]``."""
        if name == "perfect":
            return self.link.perfect(self.channel, self.block)
        frames = self.trials.scenario.training_frames
        return Belief.predicted(methods.predictors[name], self.estimate, frames, self.block)

    def index(self, owner: Tensor) -> tuple[Tensor, Tensor]:
        """Picks ``[B, F]`` from ``[B·U, F]``."""
        trial, frame = (torch.arange(size, device=owner.device) for size in owner.shape)
        return trial.unsqueeze(-1) * self.users + owner, frame

    def send(self, owner: Tensor, symbols: Tensor) -> Tensor:
        """What each frame's owner receives, ``[B, F, M, N]``. Every call has the same noise."""
        index, source = self.index(owner), self.trials.source("target")
        link = self._link(self.link, self.tpnr_db[index[0]])
        y = link.send(self.paths[index], ORIGIN, symbols.unsqueeze(-2), generator=source)
        return y.squeeze(-3)

    def delivered(self, owner: Tensor, code: AdaptiveCode, belief: Belief) -> Tensor:
        """The bits ``[B, F]`` that each frame's owner decodes."""
        bits, belief = self.trials.bits(len(self.block), code.most_bits), belief[self.index(owner)]
        y = self.send(owner, code.encode(bits, self.paths.gain.dtype))
        return code.delivered(bits, lambda block, at: self.link.decode(y[at], block, belief[at]))

    @staticmethod
    def _link(like: Link, tpnr_db: Tensor) -> Link:
        estimator = like.estimator if like.layout.has_pilot else None
        return Link(
            like.layout, tpnr_db, like.interference, estimator, like.equaliser, like.iterations
        )


class _Search(Probe):
    """The bits per symbol that each receiver's SINR suggests with each margin, in round robin."""

    def __init__(self, setting: Allocation, methods: Methods, names: Sequence[str]) -> None:
        super().__init__()
        self.setting, self.methods, self.names = setting, methods, names
        self.quantities = [Quantity(name, "bits", "ratio") for name in names for _ in MARGINS_DB]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        cell = Cell(trials, self.setting.powers_db, self.setting.block)
        sent = trials.qpsk(len(cell.block), cell.link.num_symbols)
        for name in self.names:
            belief = cell.belief(self.methods, name)[cell.index(cell.in_turn)]
            symbols, _ = cell.gauge.equalise(cell.send(cell.in_turn, sent), belief)
            believed, actual = cell.gauge.expected_sinr(belief), rates.measured_sinr(symbols, sent)
            yield bits_by_margin(believed, actual, self.setting.mcs_table).mean(1), 1.0


class _Decode(Probe):
    """Each method's schedule, and the really decoded blocks of its frames."""

    def __init__(
        self,
        setting: Allocation,
        methods: Methods,
        receivers: Mapping[str, str],
        margins: Mapping[str, float],
    ) -> None:
        super().__init__()
        self.setting, self.methods, self.receivers = setting, methods, receivers
        self.margins = margins
        # Frames of one trial fail together, so their BLER is a ratio and no count of events.
        self.quantities = [
            Quantity(name, metric, "ratio", within=limits)
            for name in receivers
            for metric, limits in METRICS.items()
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        cell = Cell(trials, self.setting.powers_db, self.setting.block)
        table = self.setting.mcs_table
        needed = {*self.receivers, *self.receivers.values()} - {BASELINE}
        beliefs = {name: cell.belief(self.methods, name) for name in needed}
        sinr = {name: cell.gauge.expected_sinr(belief) for name, belief in beliefs.items()}

        owners, delivered = [], []
        for name, receiver in self.receivers.items():
            owner, margin = cell.in_turn, self.margins[receiver]
            if name != BASELINE:
                offers = suggested_bits(sinr[name] / 10 ** (margin / 10), sinr[name], table)
                owner = ProportionalFair()(offers.unflatten(0, (-1, cell.users)))
            mcs = rates.highest_mcs(sinr[receiver][cell.index(owner)], table, margin)
            code = AdaptiveCode(mcs, cell.link.num_symbols, table)
            owners.append(owner)
            delivered.append(cell.delivered(owner, code, beliefs[receiver]).double())

        frames, baseline = len(cell.block), delivered[0].sum(-1)
        for name, owner, own in zip(self.receivers, owners, delivered, strict=True):
            total = own.sum(-1)
            by_user = own.new_zeros(len(trials), cell.users).scatter_add(1, owner, own)
            yield total, frames * cell.link.grid.frame_area
            yield 100 * (total - baseline), baseline * (name != BASELINE)
            yield jain_index(by_user) * (total > 0), total > 0
            yield (own == 0).sum(-1), frames
