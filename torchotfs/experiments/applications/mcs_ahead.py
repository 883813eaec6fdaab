"""What is a prediction worth to a transmitter that must choose its MCS some frames ahead?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

import torch
from pydantic import Field
from torch import Tensor

from torchotfs._support.numerics import nonzero
from torchotfs.coding import rates
from torchotfs.files.settings import Frame, OneOrMore
from torchotfs.harness.experiment import Count, Experiment, Table, with_metrics
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.limit import climb
from torchotfs.harness.measuring.tuning import MARGINS_DB
from torchotfs.harness.metrics import GAIN, POSITIVE, Quantity
from torchotfs.harness.probes import Methods, Probe, Sample, at_frame
from torchotfs.harness.scenarios.scenario import Scenario, Trials
from torchotfs.link.belief import Belief
from torchotfs.report.plot_settings import Plot
from torchotfs.report.rows import Row

BASELINES = ("fixed", "last_pilot", "mean_pilot")
GAINS = {name: f"gain_over_{name}_percent" for name in BASELINES}

Choices = Mapping[tuple[str, Frame], Sequence[float]]
"""By method and target: margins in dB, or for ``fixed``, MCS."""


class ChoiceProbe(Probe):
    """What each choice delivers. All share one receiver, and one search for what it decodes."""

    def __init__(self, methods: Methods, scheme: Scheme, choices: Choices) -> None:
        super().__init__()
        self.methods, self.scheme, self.choices = methods, scheme, choices
        self.ladder = rates.usable_mcs(scheme.link.num_symbols, scheme.table)
        self.targets = list(dict.fromkeys(target for _, target in choices))
        self.quantities = [
            Quantity(name, "spectral_efficiency", "ratio", at_frame(target), POSITIVE)
            for (name, target), own in choices.items()
            for _ in own
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        return ((rate, 1.0) for rate in self.delivered(trials).values())

    def delivered(self, trials: Trials) -> dict[tuple[str, Frame], Tensor]:
        """In bit/s/Hz, ``[B, choices]``."""
        scheme, gain = self.scheme, trials.channel.gain
        bits = [replace(scheme, mcs=mcs).code.info_bits for mcs in self.ladder]
        peaks = gain.real.new_tensor(bits) / scheme.link.grid.frame_area
        ladder = torch.tensor(self.ladder, device=gain.device)
        heights = {t: climb(self.methods, scheme, trials, t, self.ladder) for t in self.targets}
        found = {}
        for (name, target), own in self.choices.items():
            mcs = self._chosen(name, trials, target, gain.real.new_tensor(own))
            rung = ((ladder <= mcs.unsqueeze(-1)).sum(-1) - 1).clamp_min(0)
            found[name, target] = peaks[rung] * (rung < heights[target].unsqueeze(-1))
        return found

    def _chosen(self, name: str, trials: Trials, target: Frame, choices: Tensor) -> Tensor:
        """The MCS ``[B, choices]`` that a method sends with each of its choices."""
        if name == "fixed":
            return choices.expand(len(trials), -1)
        link, table = self.scheme.link, self.scheme.table
        if name not in BASELINES:
            # What is not predicted is signal, and here the tuned margin allows for its fading.
            belief = self.methods.belief(name, trials, [target])
            louder = 1 + belief.error / nonzero(belief.taps.energy())
            mean = Belief(belief.taps, 0.0, belief.noise_var / louder)
            return link.choose_mcs(mean, choices, table)
        seen, frames = trials.estimate, trials.scenario.training_frames
        past = Belief(seen.denoised, 0.0, seen.noise_var.mean(-1, keepdim=True))
        if name == "last_pilot":
            last = int((frames - frames.new_tensor(self.targets[0])).abs().sum(-1).argmin())
            return link.choose_mcs(past[:, [last]], choices, table)
        sinr = link.expected_sinr(past).log1p().mean(-1, keepdim=True).expm1()
        return rates.highest_mcs(sinr, table, choices)


class ChosenProbe(ChoiceProbe):
    """For one choice each, also the BLER and the paired gains over the baselines."""

    def __init__(self, methods: Methods, scheme: Scheme, choices: Choices) -> None:
        super().__init__(methods, scheme, choices)
        self.pairs = [
            (name, base, target)
            for name, target in choices
            for base in BASELINES
            if name != base and (base, target) in choices
        ]
        self.quantities = [
            *self.quantities,
            *(Quantity(name, "bler", "share", at_frame(target)) for name, target in choices),
            *(Quantity(a, GAINS[b], "ratio", at_frame(t), GAIN) for a, b, t in self.pairs),
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        found = self.delivered(trials)
        yield from ((rate, 1.0) for rate in found.values())
        yield from ((rate == 0, 1.0) for rate in found.values())
        for name, base, target in self.pairs:
            yield 100 * (found[name, target] - found[base, target]), found[base, target]


class McsAhead(Experiment):
    """Efficiency when each frame's MCS is chosen before the frame is sent.

    Every frame has the same pilot and receiver, so prediction costs no overhead and only the
    choice differs. ``fixed`` is one MCS for all channels. ``last_pilot`` goes by the SINR of the
    training frame nearest to the first target, ``mean_pilot`` by the mean capacity of all, a
    predictor by its taps of the target, and ``perfect`` by the true ones.

    Attributes:
        targets: The frames that are sent.
        tuning_trials: On which each margin, and the fixed MCS, are chosen for the most bits.
            By default ``trials``.
        mcs_table: 1, 2 or 4, of TS 38.214.
    """

    OWN_METHODS: ClassVar[tuple[str, ...]] = (*BASELINES, "perfect")
    ONE_ANTENNA = True

    methods: Annotated[list[str], OneOrMore] = [*BASELINES, "spectrum_fit", "perfect"]
    targets: Annotated[list[Frame], Field(min_length=1)] = [(4, 0)]
    tuning_trials: Count | None = None
    mcs_table: Literal[1, 2, 4] = 1

    @property
    def times(self) -> Sequence[int]:
        return [n for n, _ in self.targets]

    def measure(self, scenario: Scenario, loop: Loop) -> list[Row]:
        methods, trials = (
            Methods(self.build_predictors(scenario)),
            self.tuning_trials or self.trials,
        )
        scheme = Scheme("pilot", scenario.pilot_link(), table=self.mcs_table)
        every_mcs = rates.usable_mcs(scheme.link.num_symbols, self.mcs_table)
        choices: Choices = {
            (name, target): every_mcs if name == "fixed" else MARGINS_DB
            for target in self.targets
            for name in (*self.methods, *methods.predictors)
        }
        probe = ChoiceProbe(methods, scheme, choices)
        tried = iter(loop.measure(probe, scenario, trials, "choosing the margins", "tuning"))
        chosen, rows = {}, []
        for (name, target), own in choices.items():
            carried = {choice: next(tried).value for choice in own}
            chosen[name, target] = [best := max(own, key=carried.__getitem__)]
            metric = "mcs" if name == "fixed" else "margin_db"
            rows.append(Row.exact(name, metric, best, trials, **at_frame(target)))
        probe = ChosenProbe(methods, scheme, chosen)
        return loop.measure(probe, scenario, self.trials, "decoding") + rows

    def default_plots(self, swept: Sequence[str]) -> list[Plot]:
        metrics = ["spectral_efficiency"]
        return [Plot(name="mcs_ahead", x="n", metrics=metrics, panels=list(swept))]

    def tables(self, rows: Sequence[Row]) -> list[Table]:
        shown = with_metrics(rows, "spectral_efficiency", "bler", *GAINS.values())
        return [Table("The MCS chosen ahead", shown)]
