"""A first look at a recipe's keys, before torch and Lightning load. The run checks them again."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from torchotfs._support.text import refuse_unknown_keys
from torchotfs.cli.sources import arguments, constant, fields
from torchotfs.cli.sweeps import expanded

HARNESS = "torchotfs.harness"
SCENARIO = f"{HARNESS}.scenarios.scenario.Scenario"
TRAINER = "lightning.pytorch.trainer.trainer.Trainer"

TEXT = ("axes", "array", "experiment", "start_from", "channels", "class_path", "checkpoint")
"""Keys in whose values a comma or a colon is only text."""


def experiment_keys(kind: str) -> list[str] | None:
    """The keys of a built-in experiment's recipe. Those of any other are known only by import."""
    if place := constant(f"{HARNESS}.sweep.EXPERIMENTS").get(kind):
        return [*fields(f"torchotfs.experiments.{place}"), *fields(SCENARIO), "experiment", "cases"]
    return None


def prediction_keys(of_taps: bool) -> list[str]:
    """The keys of ``torchotfs predict``."""
    own = constant(f"{HARNESS}.prediction.{'KEYS' if of_taps else 'STATE_KEYS'}")
    shared = constant(f"{HARNESS}.prediction.PREDICTOR_KEYS")
    return [*own, *([] if of_taps else ["past"]), *shared, "seed"]


def sections(recipe: Mapping[str, Any]) -> Iterator[tuple[str, list[str]]]:
    """The dotted name of each section whose keys are known, with those keys."""
    if "experiment" not in recipe and "model" in recipe:
        yield "", fields(f"{HARNESS}.training.recipe.Training")
        yield "model", arguments(f"{HARNESS}.module.PredictorModule")
        yield "data", arguments(f"{HARNESS}.data.TrialData")
        yield "data.scenario", fields(SCENARIO)
        yield "data.curriculum", fields(f"{HARNESS}.training.curriculum.Curriculum")
    elif known := experiment_keys(str(recipe.get("experiment"))):
        yield "", known
        for group, keys in (
            ("cases", [key for key in known if key not in ("experiment", "cases")]),
            ("predictors", fields(f"{HARNESS}.scenarios.predictors.PredictorSettings")),
            ("links", fields(f"{HARNESS}.scenarios.link_keys.LinkSettings")),
        ):
            yield from ((f"{group}.{name}", keys) for name in section(recipe, group))
    if section(recipe, "trainer"):
        yield "trainer", arguments(TRAINER)


def section(recipe: Any, where: str) -> dict[str, Any]:
    """The recipe's own section of a dotted name, or an empty one."""
    for key in where.split(".") if where else ():
        recipe = recipe.get(key) if isinstance(recipe, dict) else None
    return recipe if isinstance(recipe, dict) else {}


def refuse_mistyped(recipe: Mapping[str, Any]) -> None:
    """Raise for an unknown key, and name the nearest known one."""
    for where, known in sections(recipe):
        refuse_unknown_keys(section(recipe, where), known, where)


def expand_sweeps(recipe: dict[str, Any], flags: Collection[str]) -> None:
    """Turn ranges into lists, in place, and also the commas in keys that were set as ``flags``.

    In a file ``2,5`` may be a decimal, so it stays an error. A user's own keys are left alone.
    """
    shared = [*fields(SCENARIO), "methods"]
    cases = {f"cases.{name}": shared for name in section(recipe, "cases")}
    for where, known in ({"": shared} | cases | dict(sections(recipe))).items():
        keys = section(recipe, where)
        for key in keys if where != "trainer" else ():
            if key in known and key not in TEXT:
                name = f"{where}.{key}".lstrip(".")
                keys[key] = expanded(keys[key], name, commas=name in flags)
