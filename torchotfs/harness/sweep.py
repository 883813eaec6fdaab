"""From a recipe to its points: an experiment in each scenario that the recipe sweeps."""

import itertools
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torchotfs._support.text import refuse_unknown_keys, suggest
from torchotfs.files.settings import LEVELS, RIVALS, displaced
from torchotfs.harness.experiment import Experiment
from torchotfs.harness.scenarios.parts import as_part, as_plain, import_class
from torchotfs.harness.scenarios.scenario import PART_KEYS, Scenario
from torchotfs.report.rows import Label, as_label

EXPERIMENTS = {
    "allocation": "applications.allocation.Allocation",
    "benchmark": "compare.benchmark.experiment.Benchmark",
    "comparison": "compare.comparison.Comparison",
    "demo": "compare.demo.Demo",
    "design": "applications.design.Design",
    "efficiency": "paper.efficiency.Efficiency",
    "error": "paper.error.PredictionError",
    "mcs_ahead": "applications.mcs_ahead.McsAhead",
    "measured": "compare.measured.Measured",
    "ofdm": "compare.ofdm.Ofdm",
    "ofdm_map": "compare.ofdm.map.OfdmMap",
    "papr": "applications.papr.Papr",
    "parameters": "paper.parameters.Parameters",
    "precoding": "applications.precoding.Precoding",
    "pulses": "compare.pulses.Pulses",
    "speed": "compare.speed.experiment.Speed",
    "tracking": "compare.tracking.Tracking",
    "training_sets": "compare.training_sets.TrainingSets",
    "waterfall": "compare.waterfall.Waterfall",
}
"""What a recipe's ``experiment`` can name, and where each lies in ``torchotfs.experiments``."""

LIST_VALUED = ("rolloff", "frames")
"""Keys of a scenario whose one value is a list. A list for any other key sweeps it."""

MAX_POINTS = 10**4


@dataclass(frozen=True)
class Point:
    """One point of a sweep, and the labels of its rows.

    Attributes:
        changes: The keys that its case sets, or that give way to those.
    """

    labels: dict[str, Label]
    scenario: Scenario
    experiment: Experiment
    changes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """Under which its rows are stored."""
        return json.dumps(self.labels)


def resolve(recipe: Mapping[str, Any]) -> tuple[Experiment, list[Point], dict[str, Any]]:
    """A recipe's experiment, its points, and the recipe with every default filled in."""
    keys = dict(recipe)
    kind, cases = keys.pop("experiment", None), keys.pop("cases", None) or {}
    if kind is None:
        hint = "this one is for `torchotfs train`" if "model" in keys else suggest("", EXPERIMENTS)
        raise ValueError(f"the recipe needs an `experiment` key; {hint}")
    cls = experiment_class(str(kind))
    known = [*cls.model_fields, *Scenario.model_fields, "experiment", "cases"]
    refuse_unknown_keys(keys, known)
    keys = _spelt_out(keys, cls)
    experiment = cls.parse({key: value for key, value in keys.items() if key in cls.model_fields})
    setting = Scenario().model_dump(mode="json")
    setting |= {key: value for key, value in keys.items() if key not in cls.model_fields}
    if any(keys.get(key) is not None for key in _rivals(cls, LEVELS[1:])):
        setting["tpnr_db"] = None
    if not isinstance(cases, dict) or not all(isinstance(c, dict | None) for c in cases.values()):
        raise ValueError(f"cases must map each name to the keys that it changes, got {cases!r:.60}")
    cases = {case: changes and _spelt_out(changes, cls) for case, changes in cases.items()}

    points: list[Point] = []
    for case, changes in (cases or {"": {}}).items():
        label: dict[str, Label] = {"case": case} if cases else {}
        points += _points_of(case, label, experiment, setting, changes or {}, len(points))
    for key, by in points[0].scenario.idle_keys().items():
        if all(key in point.scenario.idle_keys() for point in points):
            raise ValueError(f"{key} has no effect with this {by}")
    resolved = {"experiment": kind, **setting, "cases": cases, **experiment.model_dump(mode="json")}
    return experiment, points, resolved


def _rivals(cls: type[Experiment], keys: Iterable[str]) -> list[str]:
    """Those that have their usual meaning. A user's experiment may have its own ``snr_db``."""
    return [key for key in keys if key in cls.SWEPT or key not in cls.model_fields]


def _spelt_out(keys: Mapping[str, Any], cls: type[Experiment]) -> dict[str, Any]:
    """``keys`` with every class under a ``class_path``. Of rival keys, only one may be set."""
    for rivals in RIVALS:
        if len(given := [key for key in _rivals(cls, rivals) if keys.get(key) is not None]) > 1:
            raise ValueError(f"{given[1]} stands for {given[0]}, so set only one of them")
    spelt = dict(keys)
    for key in keys.keys() & set(PART_KEYS) - cls.model_fields.keys():
        try:
            listed = isinstance(keys[key], list)
            parts = [as_plain(as_part(x)) for x in (keys[key] if listed else [keys[key]])]
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
        spelt[key] = parts if listed else parts[0]
    return spelt


def _points_of(
    case: str,
    labels: dict[str, Label],
    experiment: Experiment,
    setting: Mapping[str, Any],
    changes: Mapping[str, Any],
    earlier: int,
) -> list[Point]:
    """The points of one case, which makes ``changes``, after so many ``earlier`` points."""
    fields = type(experiment).model_fields
    refuse_unknown_keys(changes, [*fields, *Scenario.model_fields], f"cases.{case}")
    if whole := [key for key in changes if key in experiment.NEUTRAL]:
        raise ValueError(f"cases.{case}: {whole[0]} holds for the whole run, so no case can set it")
    usual = _rivals(type(experiment), [*setting, *fields])
    gone = displaced({key: x for key, x in changes.items() if key in usual})
    changes = {key: None for key in gone if key in usual} | dict(changes)
    variant = experiment.changed(**{key: x for key, x in changes.items() if key in fields})
    setting = {**setting, **{key: x for key, x in changes.items() if key not in fields}}
    setting["horizon"] = setting["horizon"] or max(0, *variant.times)
    setting["lookback"] = setting["lookback"] or -min(0, *variant.times)
    axes = {k: x for k, x in setting.items() if isinstance(x, list) and k not in LIST_VALUED}
    own = {key: getattr(variant, key) for key in variant.SWEPT if getattr(variant, key) is not None}
    level = next((key for key in LEVELS[1:] if (setting | own).get(key) is not None), "tpnr_db")
    if level != "tpnr_db" and setting["tpnr_db"] is None:
        del setting["tpnr_db"]

    levels = [level] if variant.noisy else []
    points, scenarios = [], {}
    for chosen in _combinations(axes | own, MAX_POINTS - earlier):
        swept = {key: chosen.pop(key) for key in own}
        if repr(chosen) not in scenarios:  # Points that share a scenario share its loaded file.
            scenarios[repr(chosen)] = Scenario.parse(setting | chosen)
        scenario = scenarios[repr(chosen)]
        if unused := [key for key in variant.unused() if scenario.sets(key)]:
            raise ValueError(
                f"{unused[0]} has no effect on the {type(variant).__name__} experiment"
            )
        named = [key for key in (*axes, *levels) if key not in (*variant.unused(), *own)]
        values = {key: as_label(getattr(scenario, key)) for key in named} | scenario.other_parts
        single = variant.changed(**{key: [value] for key, value in swept.items()})
        points.append(Point(labels | values | swept, scenario, single, changes))
    return points


def experiment_class(kind: str) -> type[Experiment]:
    """A built-in experiment, or a user's by its class path."""
    if kind.startswith("torchotfs.experiments."):  # A stored recipe may name an earlier place.
        kind = next(
            (k for k, x in EXPERIMENTS.items() if x.split(".")[-1] == kind.split(".")[-1]), kind
        )
    if kind in EXPERIMENTS:
        kind = f"torchotfs.experiments.{EXPERIMENTS[kind]}"
    elif "." not in kind:
        raise ValueError(f"unknown experiment {kind}; {suggest(kind, EXPERIMENTS)}")
    return import_class(kind, Experiment)


def _combinations(axes: Mapping[str, list[Any]], most: int) -> list[dict[str, Any]]:
    """Every choice of one value per key, each once."""
    size = 1
    for key, values in axes.items():
        size *= len(values)
        if not 0 < size <= most:
            raise ValueError(
                f"{key}: a run must have from 1 to {MAX_POINTS} points, over all cases"
            )
    chosen = {repr(values): values for values in itertools.product(*axes.values())}
    return [dict(zip(axes, values, strict=True)) for values in chosen.values()]
