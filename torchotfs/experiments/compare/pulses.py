"""What does the pulse cost: in bit errors, in interference and in prediction?"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Annotated, Literal

import torch
from pydantic import Field

from torchotfs._support.numerics import power
from torchotfs.channel.interference import NEIGHBOURS, InterFrameInterference
from torchotfs.coding.qam import QAM
from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Table, last_swept, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.links import WithLinks
from torchotfs.harness.metrics import SHARE, Quantity
from torchotfs.harness.probes import ErrorProbe, Methods, Probe, Sample, Together, at_frame
from torchotfs.harness.scenarios.link_keys import PAPER_PDR_DB
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.single import random_qpsk
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.report.plot_settings import TITLES, Plot
from torchotfs.report.rows import Row

METRICS = ("ber", "nmspe_db", "interference_db")


class BitErrorProbe(Probe):
    """Uncoded bit error rate. Errors come in fades, so a frame, not a bit, is one trial."""

    def __init__(
        self, methods: Methods, schemes: Sequence[Scheme], target: Frame, qam: QAM
    ) -> None:
        super().__init__()
        self.methods, self.schemes, self.target, self.qam = methods, schemes, target, qam
        self.quantities = [
            Quantity(s.method, "ber", "ratio", at_frame(target), SHARE) for s in schemes
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        for scheme in self.schemes:
            count = scheme.link.num_symbols * self.qam.bits_per_symbol
            bits = trials.bits(1, count)
            received = scheme.receive(self.methods, trials, self.target, self.qam.map(bits))
            with constellation(self.qam):
                equalised = scheme.link.equalise(*received)
            yield ((self.qam.llrs(*equalised) > 0) != bits).sum(-1), count


class InterferenceProbe(Probe):
    """What the eight neighbours leak into a frame, over what the frame itself receives."""

    quantities = [Quantity("perfect", "interference_db", "ratio_db")]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        grid, channel = trials.scenario.grid, trials.channel.to(torch.complex128)
        leak = InterFrameInterference(grid)
        x = random_qpsk(trials.source("neighbours"), (len(trials), 9, *grid.shape), channel.gain)
        own, *others = (
            leak(channel, x[:, i], (0, 0), frame) for i, frame in enumerate([(0, 0), *NEIGHBOURS])
        )
        yield power(torch.stack(others).sum(0)).sum((1, 2)), power(own).sum((1, 2))


class Pulses(WithLinks):
    """Uncoded bit error rate and prediction error at a target, and inter-frame interference.

    Attributes:
        target: The frame that is sent.
        bits_per_symbol: 1 is BPSK.
        leakage_trials: On which the interference is measured, if ``trials`` is not less.
    """

    OWN_METHODS = ("pilot", "perfect")

    methods: Annotated[list[str], OneOrMore] = ["esprit", "path_fit", "perfect"]
    target: Frame = (60, 60)
    bits_per_symbol: Literal[1, 2, 4, 6, 8, 10] = 2
    leakage_trials: Annotated[int, Field(ge=0)] = 16

    @property
    def times(self) -> Sequence[int]:
        return [self.target[0]]

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        scenario = scenario.uncoded()
        methods = Methods(self.build_predictors(scenario))
        pilot_link = partial(scenario.pilot_link, pdr_db=PAPER_PDR_DB)
        schemes = [
            Scheme(name, pilot_link() if name == "pilot" else scenario.data_link())
            for name in dict.fromkeys([*self.methods, *methods.predictors])
            if name not in self.links
        ] + self.link_schemes(scenario)
        errors = BitErrorProbe(methods, schemes, self.target, QAM(self.bits_per_symbol))
        probe = (
            Together(errors, ErrorProbe(methods, [self.target])) if methods.predictors else errors
        )
        rows = loop.measure(probe, scenario, self.trials, "bit errors")
        if scenario.antennas == 1 and self.leakage_trials:
            rows += loop.measure(
                InterferenceProbe(), scenario, min(self.trials, self.leakage_trials), "interference"
            )
        return rows

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        return [Plot(name="pulses", x=last_swept(swept), metrics=list(METRICS))]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        return [Table(TITLES[name], with_metrics(rows, name), "method") for name in METRICS]
