"""The page of recipe keys, from the models that check a recipe and from their docstrings."""

import inspect
import json
from collections.abc import Collection
from typing import Any

from griffe import Docstring
from pydantic import BaseModel

from torchotfs.harness import Experiment, PredictorModule, TrialData
from torchotfs.harness.experiment import Mark
from torchotfs.harness.scenarios.link_keys import LinkSettings
from torchotfs.harness.scenarios.predictors import PredictorSettings
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import EXPERIMENTS, experiment_class
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.mix.entry import Entry
from torchotfs.harness.training.recipe import TEST_KEYS, Training
from torchotfs.report.plot_settings import Plot

INTRODUCTION = """# Recipe keys

This page is generated from the models that check a recipe. [Commands](../commands.md) and
[Training](../training.md) show how the keys are used.

A recipe for `torchotfs evaluate` names an `experiment`. It may set the keys of the link, those of
every experiment, and the experiment's own. Under `cases` it may name sets of changed keys.
"""


def defaults(cls: type) -> dict[str, str]:
    """Each key of a model, or argument of a class, with its default as YAML reads it."""
    known: dict[str, Any]
    if issubclass(cls, BaseModel):
        keys, known = cls.model_fields, cls.defaults()
    else:
        keys = inspect.signature(cls).parameters
        known = {key: x.default for key, x in keys.items() if x.default is not x.empty}
    shown = {key: json.dumps(value).replace('"', "") or '""' for key, value in known.items()}
    return {key: f"`{shown[key]}`" if key in shown else "Required" for key in keys}


def meanings(cls: type) -> dict[str, str]:
    """What the docstrings of a class and its bases say of each key."""
    return {
        entry.name: " ".join(entry.description.split()).replace("|", r"\|")
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("torchotfs.")
        for section in Docstring(base.__doc__ or "").parse("google", warnings=False)
        if section.kind in ("attributes", "parameters")
        for entry in section.value
    }


def table(heading: str, cls: type, without: Collection[str] = (), lead: str = "") -> str:
    told = meanings(cls)
    rows = [
        f"| `{key}` | {default} | {told.get(key, '')} |\n"
        for key, default in defaults(cls).items()
        if key not in without
    ]
    head = "| Key | Default | Meaning |\n|---|---|---|\n" if rows else ""
    return f"{heading}\n\n{lead}\n\n{head}{''.join(rows)}".replace("``", "`")


def experiment(name: str) -> str:
    """Its question, its own keys, and the common ones to which it gives another sense."""
    cls = experiment_class(name)
    usual, own = defaults(Experiment), defaults(cls)
    said, says = meanings(Experiment), meanings(cls)
    same = [key for key in usual if (own[key], says.get(key)) == (usual[key], said.get(key))]
    lead = inspect.getdoc(inspect.getmodule(cls)).split("\n\n")[0]
    if cls.TPNR_ONLY:
        lead += "\n\nIt refuses `snr_db`."
    return table(f"### `{name}`", cls, same, lead)


def recipe_keys() -> str:
    sections = [
        table("## The link", Scenario, lead="A list sweeps any but `rolloff` and `frames`."),
        table("## Every experiment", Experiment),
        table("### An entry of `predictors`", PredictorSettings),
        table("### An entry of `links`", LinkSettings),
        table("### An entry of `figures`", Plot),
        table("### An entry of `marks`", Mark),
        "## Each experiment",
        *map(experiment, EXPERIMENTS),
        table("## Training", Training),
        table("### `model`", PredictorModule, TEST_KEYS["model"]),
        table("### `data`", TrialData, (*TEST_KEYS["data"], "seed")),
        table("### `data.curriculum`", Curriculum),
        table(
            "### An entry of `data.channels`",
            Entry,
            lead="[Training](../training.md#a-mix-of-channels) says what stands for `null`.",
        ),
    ]
    return "\n\n".join([INTRODUCTION, *sections])
