"""What the Monte-Carlo loop measures on each batch of trials."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchotfs._support.draws import TrialSeeds
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.files.settings import Frame
from torchotfs.harness.measuring.stopping import Stopping
from torchotfs.harness.metrics import Kind, Quantity
from torchotfs.harness.scenarios.scenario import Trials
from torchotfs.link.belief import Belief, Forecaster
from torchotfs.link.single import Link
from torchotfs.predict.bounds.paths import path_bound
from torchotfs.report.rows import Label, Row

Sample: TypeAlias = tuple[Tensor, Tensor | float]
"""Numerator ``[trials]`` or ``[trials, several]``, and a denominator that broadcasts to it."""


class Probe(nn.Module):
    """Turns a batch of trials into samples of its ``quantities``, in their order.

    Attributes:
        stopping: If set, it may end the loop before the last trial.
    """

    quantities: Sequence[Quantity] = ()
    stopping: Stopping | None = None

    def forward(self, trials: Trials) -> Iterable[Sample]:
        return ()

    def finish(self, rows: list[Row]) -> list[Row]:
        """The results, with any that follow from the measured ``rows``."""
        return rows


def energy_of(taps: Taps) -> Tensor:
    """Of each trial and frame, ``[B, F]``, summed over any antenna pairs."""
    return over_pairs(taps.energy())


def over_pairs(x: Tensor) -> Tensor:
    """``[B, ..., F]`` summed to ``[B, F]``."""
    return x.reshape(len(x), -1, x.shape[-1]).sum(1)


def at_frame(frame: Frame) -> dict[str, Label]:
    """The labels of a result in one frame."""
    return {"n": frame[0], "m": frame[1]}


class Methods(nn.Module):
    """The predictors of a run by name, and what each believes of a batch's targets.

    Each is fitted once to a batch, however many probes ask it.

    Args:
        predictors: ``perfect`` needs no entry.
        remember: Keep every belief, for passes that come back to the same trials. Otherwise
            only the current batch's are kept.
    """

    def __init__(self, predictors: Mapping[str, nn.Module], remember: bool = False) -> None:
        super().__init__()
        self.predictors, self.remember = dict(predictors), remember
        self.members = nn.ModuleList(predictors.values())
        self._beliefs: dict[tuple, Belief] = {}
        self._batch: TrialSeeds | None = None
        self._fits: dict[str, Forecaster] = {}

    def belief(
        self, method: str, trials: Trials, targets: Sequence[Frame], link: Link | None = None
    ) -> Belief:
        """What ``method`` takes the channel of ``targets`` to be, for frames of ``link``."""
        if method == "perfect":
            return trials.scenario.data_link().perfect(trials.channel, targets)
        key = trials.seeds, method, tuple(targets)
        if key not in self._beliefs:
            if trials.seeds != self._batch:
                self._batch, self._fits = trials.seeds, {}
                self._beliefs = self._beliefs if self.remember else {}
            if method not in self._fits:
                frames = trials.scenario.training_frames
                self._fits[method] = Forecaster(self.predictors[method], trials.estimate, frames)
            self._beliefs[key] = self._fits[method](targets)
        belief = self._beliefs[key]
        if link is None or trials.scenario.snr_db is None:
            return belief
        # At one Es/N₀ the training frames have another TPNR, by a factor that both ends know.
        louder = 10 ** (float(trials.training_link.tpnr_db - link.tpnr_db) / 10)
        return replace(belief, noise_var=belief.noise_var * louder)


class ErrorProbe(Probe):
    """NMSPE of each predictor at each target, against the whole true filter.

    Args:
        medians: Also report the median over trials, which leaves outages out.
    """

    def __init__(self, methods: Methods, targets: Sequence[Frame], medians: bool = False) -> None:
        super().__init__()
        self.methods, self.targets, self.medians = methods, targets, medians
        metrics: dict[str, Kind] = {"nmspe_db": "ratio_db", "expected_nmspe_db": "ratio_db"}
        metrics |= {"median_nmspe_db": "median_db"} if medians else {}
        self.quantities = [
            Quantity(method, metric, kind, at_frame(target))
            for method in methods.predictors
            for metric, kind in metrics.items()
            for target in targets
        ]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        truth = self.methods.belief("perfect", trials, self.targets).taps
        energy = energy_of(truth)
        for method in self.methods.predictors:
            belief = self.methods.belief(method, trials, self.targets)
            error = energy_of(belief.taps - truth)
            yield error, energy
            stated = belief.error
            yield (over_pairs(stated), energy) if isinstance(stated, Tensor) else (error, 0.0)
            if self.medians:
                yield error, energy


class BoundProbe(Probe):
    """The Cramér–Rao bound of the path model at each target, for the pilot's white noise."""

    def __init__(self, targets: Sequence[Frame]) -> None:
        super().__init__()
        self.targets = targets
        self.quantities = [Quantity("bound", "nmspe_db", "ratio_db", at_frame(t)) for t in targets]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        scenario, paths = trials.scenario, trials.channel
        if not isinstance(paths, Paths) or scenario.antennas > 1:
            raise ValueError("method bound needs one antenna, and paths or a profile, not a drive")
        layout, frames, noise = scenario.pilot_layout(), scenario.training_frames, scenario.tap_var
        window = layout.delay, layout.doppler
        bound = path_bound(scenario.grid, paths, frames, self.targets, noise, *window)
        yield bound, scenario.data_link().channel(paths, self.targets).energy()


def stack_samples(samples: Iterable[Sample], trials: Trials) -> tuple[Tensor, Tensor]:
    """Numerators and denominators, each float64 ``[trials, quantities]``."""
    empty = trials.channel.gain.new_zeros(len(trials), 0, dtype=torch.float64)
    numerators, denominators = [empty], [empty]
    for numerator, denominator in samples:
        numerators.append(numerator.double().reshape(len(trials), -1))
        below = torch.zeros_like(numerator, dtype=torch.float64) + denominator
        denominators.append(below.reshape(len(trials), -1))
    return torch.cat(numerators, -1), torch.cat(denominators, -1)


class Together(Probe):
    """Several probes on the same trials."""

    def __init__(self, *probes: Probe) -> None:
        super().__init__()
        self.probes, self.members = probes, nn.ModuleList(probes)
        self.quantities = [quantity for probe in probes for quantity in probe.quantities]

    def forward(self, trials: Trials) -> Iterable[Sample]:
        for probe in self.probes:
            yield from probe(trials)

    def finish(self, rows: list[Row]) -> list[Row]:
        for probe in self.probes:
            rows = probe.finish(rows)
        return rows
