"""Whether an evaluation tests a network on what it was trained on."""

import warnings
from collections.abc import Iterable

import torch

from torchotfs._support.text import printable
from torchotfs.channel.effective import Channel
from torchotfs.channel.models.paths import Paths
from torchotfs.files.provenance import fingerprint, trained_on
from torchotfs.harness.data import seeds_of
from torchotfs.harness.experiment import Experiment
from torchotfs.harness.scenarios.hold_out import margins
from torchotfs.harness.scenarios.scenario import Scenario

WALKS = ("measured", "tracking")
"""The experiments that go through a file from its first step."""

MOST_TRIALS, BATCH = 512, 8
"""Trials whose places in a file are looked at, and how many at a time."""


def warn_of_training_data(kind: str, points: Iterable[tuple[Experiment, Scenario]]) -> None:
    """Warn, once for each method and file, where test trials read what training drew from.

    Training takes the first items of a file, or the first steps of all. The first test trial takes
    the first item, so only steps can keep the two apart.
    """
    told = set()
    for experiment, scenario in points:
        for method, settings in experiment.predictors.items():
            records = trained_on(settings.checkpoint) if settings.checkpoint else []
            if not records or (key := (method, str(scenario.channel))) in told:
                continue
            own = _fingerprint(scenario)
            for part in (record for record in records if record.fingerprint == own):
                if kind in WALKS or _reads_before(part.steps, experiment, scenario):
                    told.add(key)
                    warnings.warn(
                        f"{method} is tested on its own training data, so its results may be too "
                        f"good; test it on another file than {scenario.channel}, which training "
                        f"read as {printable(part.name)}",
                        stacklevel=2,
                    )
                    break


def _fingerprint(scenario: Scenario) -> str | None:
    if scenario.align:
        scenario = scenario.changed(align=False)
    return fingerprint(scenario.opened) if isinstance(scenario.opened, Channel) else None


def _reads_before(step: int, experiment: Experiment, scenario: Scenario) -> bool:
    """Whether a test trial's earliest frame lies before ``step``."""
    back = max(-int(scenario.training_frames[:, 0].min()), scenario.lookback)
    trials = range(min(experiment.trials, MOST_TRIALS))
    for first in trials[::BATCH]:
        seeds = seeds_of("test", experiment.seed, trials[first : first + BATCH])
        if isinstance(channel := scenario.draw(seeds).channel, Paths):
            return True
        if (
            torch.as_tensor(channel.start).min() - margins(channel, scenario.grid, back, 0)[0]
            < step
        ):
            return True
    return False
