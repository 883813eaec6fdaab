"""What a release has offered or written keeps working in every later one.

``stored/interface.txt`` and ``stored/format_1`` are only ever added to. After adding a public
name or argument, ``python -m tests.test_promises`` prints the lines to append.
"""

import inspect
import re
import shutil
from pathlib import Path

import pytest
import torch

import torchotfs as zak
from tests.helpers import results, run
from torchotfs import harness
from torchotfs.files.recipes import shipped_recipes
from torchotfs.harness.scenarios.predictors import PredictorSettings
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import EXPERIMENTS, experiment_class
from torchotfs.harness.training.curriculum import Curriculum
from torchotfs.harness.training.recipe import Training
from torchotfs.report.plot_settings import Plot

STORED = Path(__file__).parent / "stored"

CORRECTED = {("ESPRIT", "support_db=-40.0"): "support_db=None"}
"""Defaults that gave a wrong result, and what stands for each. The old value is still taken."""


def parameters(function):
    """As ``name`` or ``name=default``, with a star before those that are keywords only."""
    return [
        "*" * (p.kind not in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
        + (name if p.default is p.empty else f"{name}={p.default!r}".replace(" ", ""))
        for name, p in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def is_public(member):
    return member[0] != "_" and member != "extra_repr"


def interface():
    """Each public name, method and set of recipe keys, with its parameters or keys."""
    found = {"recipes": shipped_recipes()}
    for package in zak, harness:
        for name in package.__all__:
            thing = getattr(package, name)
            found[name] = parameters(thing) if callable(thing) else []
            # What the Lightning classes override is Lightning's interface.
            own = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("torchotfs")]
            for member in (m for c in own for m in vars(c) if package is zak and is_public(m)):
                value = getattr(thing, member)
                if not isinstance(value, type | int | float | None):
                    found[f"{name}.{member}"] = parameters(value) if callable(value) else []
    common = experiment_class("error").__base__
    sections = {"link": Scenario, "run": common, "train": Training, "curriculum": Curriculum}
    sections |= {"figure": Plot, "predictor": PredictorSettings}
    found |= {f"keys of {name}": list(cls.model_fields) for name, cls in sections.items()}
    for name in EXPERIMENTS:
        fields = experiment_class(name).model_fields
        found[f"keys of {name}"] = [key for key in fields if key not in common.model_fields]
    return found


def promised():
    lines = (STORED / "interface.txt").read_text(encoding="utf-8").splitlines()
    return [
        (name, [CORRECTED.get((name, word), word) for word in words.split()])
        for name, _, words in (line.partition(":") for line in lines)
    ]


def test_every_promised_call_and_recipe_key_still_works():
    now = interface()
    for name, then in promised():
        assert name in now and set(then) <= set(now[name]), name
        if not re.match("keys of|recipes", name):
            positional = [word for word in then if word[0] != "*"]
            assert now[name][: len(positional)] == positional, name
            assert all("=" in word for word in set(now[name]) - set(then)), name


def test_nothing_is_public_without_being_recorded():
    then = dict(promised())
    assert {k: words for k, words in interface().items() if words != then.get(k)} == {}


@pytest.fixture
def format_1(tmp_path):
    return shutil.copytree(STORED / "format_1", tmp_path / "copy")


def test_a_run_of_format_1_is_taken_over_with_all_its_rows(format_1, capsys):
    folder = format_1 / "evaluate"
    assert run("evaluate", folder / "recipe.yaml", "--out", folder) == 0
    assert "taking over 2 finished points" in capsys.readouterr().out
    assert results(folder) == results(STORED / "format_1" / "evaluate")


def test_a_stored_run_keeps_its_one_ray_and_its_offsets(format_1, tmp_path, capsys):
    folder, stored = format_1 / "tdl", results(STORED / "format_1" / "tdl")
    assert run("evaluate", folder / "recipe.yaml", "--out", folder) == 0
    assert results(folder) == stored and "tdl_a: 1 ray per tap" in capsys.readouterr().out
    recipe = STORED / "format_1" / "tdl" / "recipe.yaml"
    assert run("evaluate", recipe, "--out", tmp_path / "again") == 0
    then, now = (
        [float(x["value"]) for x in lines] for lines in (stored, results(tmp_path / "again"))
    )
    assert now == pytest.approx(then, abs=1e-3)


def test_a_training_run_of_format_1_goes_on(format_1, capsys):
    folder = format_1 / "train"
    assert run("train", folder / "recipe.yaml", "--trainer.max_epochs", 2, "--out", folder) == 0
    assert re.findall(r"epochs: \S+", capsys.readouterr().out) == ["epochs: 2/2"]


def test_a_checkpoint_of_format_1_predicts_what_it_did_from_taps_of_format_1():
    folder = STORED / "format_1"
    given, then = zak.load_taps(folder / "taps.npz"), zak.load_taps(folder / "predicted.npz")
    predictor = zak.load_predictor(folder / "train" / "predictor.pt")
    now = predictor(given.taps, given.frames, then.frames, given.noise_var)
    assert then.taps.values.any() and torch.allclose(now.values, then.taps.values, atol=1e-4)


if __name__ == "__main__":
    for name, words in interface().items():
        if words != dict(promised()).get(name):
            print(f"{name}:", *words)
