"""Runs a recipe: its experiment in each scenario that it sweeps, saving point by point."""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torchotfs._support.shipped import suggest
from torchotfs.experiments.base import Experiment, Finished, Table
from torchotfs.harness import plots
from torchotfs.harness.folder import RunFolder
from torchotfs.harness.loop import Loop, Progress, no_progress
from torchotfs.harness.metrics import Label, Row
from torchotfs.harness.predictors import import_class
from torchotfs.harness.report import write_report, write_results
from torchotfs.harness.scenario import Scenario

EXPERIMENTS = {
    "allocation": "Allocation",
    "comparison": "Comparison",
    "demo": "Demo",
    "design": "Design",
    "efficiency": "Efficiency",
    "error": "PredictionError",
    "ofdm": "Ofdm",
    "papr": "Papr",
    "parameters": "Parameters",
    "precoding": "Precoding",
    "pulses": "Pulses",
    "speed": "Speed",
    "tracking": "Tracking",
    "training_sets": "TrainingSets",
}
"""A recipe's ``experiment`` names a file of this folder, and this is the class in it."""

LIST_VALUED = ("rolloff", "frames")
"""Keys of a scenario whose one value is a list. A list for any other key sweeps it."""

MAX_POINTS = 10**4


@dataclass(frozen=True)
class Outcome:
    """A finished run: where it lies, its results, and what to print of them."""

    folder: Path
    rows: list[Row]
    tables: list[Table]


@dataclass(frozen=True)
class Point:
    """One point of a sweep, and the labels of its rows."""

    labels: dict[str, Label]
    scenario: Scenario
    experiment: Experiment

    @property
    def key(self) -> str:
        """Under which its rows are stored."""
        return json.dumps(self.labels)


def evaluate(
    recipe: Mapping[str, Any],
    out: Path | None = None,
    name: str = "run",
    progress: Progress = no_progress,
) -> Outcome | None:
    """Run ``recipe``, or go on with it. Only the main process gets the outcome."""
    experiment, points, resolved = resolve(recipe)
    for point in points:
        point.experiment.check(point.scenario)
    loop = Loop(
        experiment.seed, experiment.batch_size, experiment.workers, experiment.trainer, progress
    )
    if not loop.is_main:
        done = loop.share(set[str]())
        for point in points:
            if point.key not in done:
                point.experiment.measure(point.scenario, loop)
        return None

    identity = {key: value for key, value in resolved.items() if key not in experiment.NEUTRAL}
    with RunFolder(out, name, resolved, identity) as folder:
        finished = folder.points
        # A new folder is claimed once a first result shows that the recipe works, so that a
        # mistake in it does not block the corrected run.
        if loop.share(set(finished)):
            progress(f"taking over {len(finished)} finished points", 1, 1)
            folder.claim()
        for number, point in enumerate(points):
            progress("points", number, len(points))
            if point.key not in finished:
                rows = point.experiment.measure(point.scenario, loop)
                finished[point.key] = [
                    replace(r, labels={**point.labels, **r.labels}) for r in rows
                ]
                point.experiment.write_extras(folder.path, number)
                folder.claim()
                write_results(folder.path, list(itertools.chain(*finished.values())))
        progress("points", len(points), len(points))

        rows = [row for point in points for row in finished[point.key]]
        swept = [key for key in points[0].labels if len({p.labels.get(key) for p in points}) > 1]
        figures = experiment.draw(Finished(folder.path, rows, [p.scenario for p in points], swept))
        write_report(folder.path, resolved, rows, figures)
    shown = [row for row in rows if plots.select([row], _applicable(experiment.show, row))]
    return Outcome(folder.path, rows, [table for table in experiment.tables(shown) if table.rows])


def _applicable(show: Mapping[str, list[Label]], row: Row) -> dict[str, list[Label]]:
    return {key: kept for key, kept in show.items() if plots.value_of(row, key) is not None}


def resolve(recipe: Mapping[str, Any]) -> tuple[Experiment, list[Point], dict[str, Any]]:
    """A recipe's experiment, its points, and the recipe with every default filled in."""
    keys = dict(recipe)
    kind, cases = keys.pop("experiment", None), keys.pop("cases", None) or {}
    if kind is None:
        hint = "this one is for `torchotfs train`" if "model" in keys else suggest("", EXPERIMENTS)
        raise ValueError(f"the recipe needs an `experiment` key; {hint}")
    cls = _experiment_class(str(kind))
    known = [*cls.model_fields, *Scenario.model_fields, "experiment", "cases"]
    for key in keys:
        if key not in known:
            raise ValueError(f"unknown key {key}; {suggest(key, known)}")
    experiment = cls.parse({key: value for key, value in keys.items() if key in cls.model_fields})
    setting = Scenario().model_dump(mode="json")
    setting |= {key: value for key, value in keys.items() if key not in cls.model_fields}
    if not isinstance(cases, dict) or not all(isinstance(c, dict | None) for c in cases.values()):
        raise ValueError(f"cases must map each name to the keys that it changes, got {cases!r:.60}")

    points = []
    for case, changes in (cases or {"": {}}).items():
        own = {key: value for key, value in (changes or {}).items() if key in cls.model_fields}
        variant = experiment.changed(**own)
        rest = setting | {key: value for key, value in (changes or {}).items() if key not in own}
        axes = {key: getattr(variant, key) for key in variant.SWEPT}
        for (labels, scenario), chosen in itertools.product(
            _scenarios(rest, variant.horizon), _combinations(axes)
        ):
            single = variant.changed(**{key: [value] for key, value in chosen.items()})
            points.append(
                Point(({"case": case} if cases else {}) | labels | chosen, scenario, single)
            )
    resolved = {"experiment": kind, **setting, "cases": cases, **experiment.model_dump(mode="json")}
    return experiment, points, resolved


def _experiment_class(kind: str) -> type[Experiment]:
    """A built-in experiment, or a user's by its class path."""
    if kind in EXPERIMENTS:
        kind = f"torchotfs.experiments.{kind}.{EXPERIMENTS[kind]}"
    elif "." not in kind:
        raise ValueError(f"unknown experiment {kind}; {suggest(kind, EXPERIMENTS)}")
    return import_class(kind, Experiment)


def _combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every choice of one value per key, each once."""
    size = 1
    for key, values in axes.items():
        size *= len(values)
        if not 0 < size <= MAX_POINTS:
            raise ValueError(f"{key}: a sweep must have from 1 to {MAX_POINTS} points, got {size}")
    chosen = {repr(values): values for values in itertools.product(*axes.values())}
    return [dict(zip(axes, values, strict=True)) for values in chosen.values()]


def _scenarios(
    setting: Mapping[str, Any], horizon: int
) -> Iterator[tuple[dict[str, Label], Scenario]]:
    axes = {k: v for k, v in setting.items() if isinstance(v, list) and k not in LIST_VALUED}
    room = {"horizon": setting["horizon"] or horizon}
    for chosen in _combinations(axes):
        scenario = Scenario.parse({**setting, **room, **chosen})
        labels = {key: getattr(scenario, key) for key in dict.fromkeys([*axes, "tpnr_db"])}
        yield {key: "none" if value is None else value for key, value in labels.items()}, scenario
