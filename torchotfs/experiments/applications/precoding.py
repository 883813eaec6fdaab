"""How many bits does a precoded downlink carry, when the base station predicts its channel?"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from torchotfs.coding import rates
from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Count, Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.tuning import MARGINS_DB, bits_by_margin
from torchotfs.harness.metrics import Kind, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample, at_frame
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.adaptive.code import AdaptiveCode
from torchotfs.link.belief import Belief
from torchotfs.link.precoding.link import KNOWN_SYMBOLS, PrecodedLink
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row

LOADINGS = (0.0, 0.1, 1.0)
"""Errors, over the taps' energy, that are tried on top of the one that a method states.

A larger one moves the precoder towards the matched filter, which suffers less from wrong taps.
"""


class Precoding(Experiment):
    """Decoded efficiency of a terminal with one tap, at the MCS that each frame's belief suggests.

    The training frames are the uplink. With ``feedback``, the terminal instead reads a downlink
    pilot frame in the target's band and returns its taps, exactly and at no cost.

    Attributes:
        targets: The downlink frames: a delay n and a duplex gap m.
        known_symbols: From which the terminal estimates its tap and variance.
        feedback_delay: Frames from that pilot frame to the target.
        mcs_table: 1, 2 or 4, of TS 38.214.
        tuning_trials: On which each method's diagonal loading, the metric ``doubt``, and its MCS
            margin are chosen for each target. By default a third of ``trials``.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = ("feedback", "perfect")
    ONE_ANTENNA = True
    TPNR_ONLY = True

    methods: Annotated[list[str], OneOrMore, Field(min_length=1)] = ["path_fit", "perfect"]
    targets: Annotated[list[Frame], Field(min_length=1)] = [(60, 60)]
    known_symbols: int = KNOWN_SYMBOLS
    feedback_delay: Annotated[int, Field(ge=0, le=1000)] = 1
    mcs_table: Literal[1, 2, 4] = 1
    tuning_trials: Count | None = None

    @property
    def times(self) -> Sequence[int]:
        return [n - delay for n, _ in self.targets for delay in (0, self.feedback_delay)]

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self._link(scenario)

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        scenario = scenario.unequalised()  # The terminal has one tap.
        methods, targets = Methods(self.build_predictors(scenario)), [*dict.fromkeys(self.targets)]
        names = [*methods.predictors, *(name for name in self.OWN_METHODS if name in self.methods)]
        link, count = self._link(scenario), self.tuning_trials or math.ceil(self.trials / 3)
        delay = self.feedback_delay if "feedback" in names else 0
        downlink = Downlink(link, names, targets, delay, self.mcs_table)

        search = _Search(methods, downlink)
        found = loop.measure(search, scenario, count, "searching the margins", "tuning")
        bits = np.reshape(
            [row.value for row in found], (len(names), len(LOADINGS), len(targets), -1)
        )
        best = bits.swapaxes(1, 2).reshape(len(names), len(targets), -1).argmax(-1)
        loadings = np.array(LOADINGS)[best // len(MARGINS_DB)].tolist()
        margins = np.array(MARGINS_DB)[best % len(MARGINS_DB)].tolist()

        probe = _Decode(methods, downlink, loadings, margins)
        return loop.measure(probe, scenario, self.trials, "decoding") + [
            Row.exact(name, metric, choice, count, **at_frame(target))
            for metric, chosen in (("doubt", loadings), ("margin_db", margins))
            for name, own in zip(names, chosen, strict=True)
            for target, choice in zip(targets, own, strict=True)
        ]

    def _link(self, scenario: Scenario) -> PrecodedLink:
        grid, tpnr_db = scenario.grid, scenario.tpnr_db
        return PrecodedLink(grid, tpnr_db, scenario.interference, self.known_symbols)

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        metrics, panels = ["spectral_efficiency"], [*swept, "direction"]
        return [Plot(name="precoding", x="distance", metrics=metrics, panels=panels)]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        titles = {
            "spectral_efficiency": "Efficiency (bit/s/Hz)",
            "percent_of_perfect": "Share of perfect (%)",
        }
        return [Table(title, with_metrics(rows, name), "method") for name, title in titles.items()]


@dataclass(frozen=True)
class Downlink:
    """The target frames, and the methods that precode them."""

    link: PrecodedLink
    names: Sequence[str]
    targets: Sequence[Frame]
    feedback_delay: int
    table: int

    def beliefs(self, methods: Methods, trials: Trials) -> Mapping[str, Belief]:
        """What the base station knows by each method, from one sounding and fit for all targets."""
        return {
            name: self._fed_back(trials)
            if name == "feedback"
            else methods.belief(name, trials, self.targets)
            for name in self.names
        }

    def send(self, trials: Trials, bins: Tensor) -> Tensor:
        """What the terminal receives of precoded ``bins``. The noise is the same in every call."""
        return self.link.send(trials.channel, self.targets, bins, generator=trials.source("target"))

    def _fed_back(self, trials: Trials) -> Belief:
        frames = [(n - self.feedback_delay, m) for n, m in self.targets]
        link = trials.scenario.pilot_link()
        estimate = link.sound(trials.channel, frames, generator=trials.source("feedback"))
        return Belief(estimate.denoised, 0.0, estimate.noise_var)


def _loaded(belief: Belief, loading: float | Tensor) -> Belief:
    return replace(belief, error=belief.error + loading * belief.taps.energy())


class _Search(Probe):
    """The bits per symbol that the terminal's SINR suggests, with each loading and margin."""

    def __init__(self, methods: Methods, downlink: Downlink) -> None:
        super().__init__()
        self.methods, self.downlink = methods, downlink
        count = len(LOADINGS) * len(downlink.targets) * len(MARGINS_DB)
        self.quantities = [
            Quantity(name, "bits", "ratio") for name in downlink.names for _ in range(count)
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        downlink, link = self.downlink, self.downlink.link
        sent = trials.qpsk(len(downlink.targets), link.num_symbols)
        for name, belief in downlink.beliefs(self.methods, trials).items():
            for loading in LOADINGS:
                # True taps repeat their first result, and so keep the first loading: none.
                if loading == 0 or name != "perfect":
                    bins, believed = link.precode(sent, _loaded(belief, loading))
                    actual = rates.measured_sinr(link.detect(downlink.send(trials, bins))[0], sent)
                yield bits_by_margin(believed, actual, downlink.table), 1.0


class _Decode(Probe):
    """Really decoded blocks. ``loadings`` and ``margins`` in dB are ``[methods][targets]``."""

    def __init__(
        self, methods: Methods, downlink: Downlink, loadings: Sequence, margins: Sequence
    ) -> None:
        super().__init__()
        self.methods, self.downlink, self.loadings, self.margins = (
            methods,
            downlink,
            loadings,
            margins,
        )
        metrics: dict[str, Kind] = {
            "spectral_efficiency": "ratio",
            "bler": "share",
            "percent_of_perfect": "ratio",
        }
        self.quantities = [
            Quantity(name, metric, kind, at_frame(target))
            for name in downlink.names
            for metric, kind in metrics.items()
            for target in downlink.targets
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        downlink, link, gain = self.downlink, self.downlink.link, trials.channel.gain
        stated = downlink.beliefs(self.methods, trials).values()
        loadings, margins = gain.real.new_tensor(self.loadings), gain.real.new_tensor(self.margins)
        beliefs = [_loaded(*pair) for pair in zip(stated, loadings, strict=True)]
        mcs = [
            link.choose_mcs(belief, margin, downlink.table)
            for belief, margin in zip(beliefs, margins, strict=True)
        ]
        code = AdaptiveCode(torch.stack(mcs), link.num_symbols, downlink.table)
        bits = trials.bits(len(downlink.targets), code.most_bits).bool()
        sent = zip(code.encode(bits, gain.dtype), beliefs, strict=True)
        y = torch.stack([downlink.send(trials, link.precode(*each)[0]) for each in sent])
        arrived = code.delivered(bits, lambda block, frames: link.decode(y[frames], block))
        delivered = dict(zip(downlink.names, arrived, strict=True))
        for name, own in delivered.items():
            yield own, link.grid.frame_area
            yield own == 0, 1.0
            yield 100 * own, delivered.get("perfect", 0.0) * (name != "perfect")
