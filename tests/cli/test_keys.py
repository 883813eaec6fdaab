"""Recipes are listed, swept and checked before anything heavy loads."""

import inspect
import subprocess
import sys

import lightning as L
import pytest

from tests.helpers import results, run, write_recipe
from torchotfs.cli import keys
from torchotfs.files.recipes import load_recipe, shipped_recipes
from torchotfs.harness import PredictorModule, TrialData, runner
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import EXPERIMENTS, experiment_class


@pytest.fixture
def read(monkeypatch, tmp_path):
    """The recipe that a command would run."""
    recipes = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "evaluate", lambda recipe, *_: recipes.append(recipe))
    return lambda *words: run(*words) or recipes.pop()


@pytest.mark.parametrize("kind", EXPERIMENTS)
def test_the_keys_read_from_source_are_the_experiments_own(kind):
    known = {*experiment_class(kind).model_fields, *Scenario.model_fields, "experiment", "cases"}
    assert set(keys.experiment_keys(kind)) == known


def test_the_arguments_read_from_source_are_the_constructors_own():
    found = dict(keys.sections(load_recipe("train/lstm")))
    for where, cls in {"model": PredictorModule, "data": TrialData, "trainer": L.Trainer}.items():
        assert found[where] == list(inspect.signature(cls).parameters)


def test_a_mistyped_key_and_the_list_of_recipes_load_neither_torch_nor_lightning():
    mistakes = {
        "evaluate paper/horizon --tpnr 3": "tpnr_db",
        "evaluate paper/horizon --trainer.device 2": "devices",
        "evaluate paper/horizon --cases.a.trails 2": "trials",
        "evaluate paper/horizon --predictors.a.checkpiont x": "checkpoint",
        "train train/lstm --model.learning_rat 1": "learning_rate",
        "train train/lstm --data.curriculum.path 1": "paths",
        "demo --trails 2": "trials",
        "track munich_30 --max_dopler 2": "max_doppler",
        "predict x.npz --to 1,0 --delay_bin 2": "delay_bins",
        "predict x.npz --ahead 1 --axis 2": "axes",
    }
    script = (
        "import sys; from torchotfs.cli.main import main\n"
        f"for line in {[*mistakes, 'recipes', 'recipes train/lstm']}: main(line.split())\n"
        "print({'torch', 'lightning', 'sionna', 'matplotlib'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True)
    assert done.stdout.endswith("set()\n")
    assert [x.split()[-1] for x in done.stderr.splitlines()] == [f"{x}?" for x in mistakes.values()]


def test_every_recipe_is_listed_with_a_sentence_and_shown_as_a_file_that_loads(tmp_path, capsys):
    assert run("recipes") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines] == shipped_recipes()
    assert all(len(line.split()) > 3 for line in lines)
    for name in shipped_recipes():
        assert run("recipes", name) == 0
        (tmp_path / "r.yaml").write_text(text := capsys.readouterr().out, encoding="utf-8")
        assert load_recipe(str(tmp_path / "r.yaml")) == load_recipe(name) and "doppler_bins" in text
        keys.refuse_mistyped(load_recipe(name))


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("tpnr_db", "0,5,10", [0, 5, 10]),
        ("tpnr_db", "-2.5, 1e1", [-2.5, 10]),
        ("tpnr_db", "0:5:20", [0, 5, 10, 15, 20]),
        ("tpnr_db", "0:5:19", [0, 5, 10, 15]),
        ("tpnr_db", "10:-10:-10", [10, 0, -10]),
        ("tpnr_db", "0:0.1:0.3", [0.0, 0.1, 0.2, 0.3]),
        ("tpnr_db", "[0:5:10, 30]", [0, 5, 10, 30]),
        ("tpnr_db", "0:5:10,30", [0, 5, 10, 30]),
        ("tpnr_db", "[10, 15]", [10, 15]),
        ("training_length", "10:12", [10, 11, 12]),
        ("max_delay", "1e-6:1e-6:3e-6", [1e-6, 2e-6, 3e-6]),
        ("methods", "esprit,hold", ["esprit", "hold"]),
        ("channel", "a,b.csv", "a,b.csv"),
        ("channel", "C:/data/1,2.npz", "C:/data/1,2.npz"),
        ("equaliser", "mine:Mine", "mine:Mine"),
        ("axes", "snapshot,subcarrier", "snapshot,subcarrier"),
        ("trainer.devices", "0,1", "0,1"),
        ("trainer.max_time", "00:12:00", "00:12:00"),
        ("predictors.a.init_args.span", "1:3", "1:3"),
    ],
)
def test_commas_and_colons_make_lists_except_in_text(read, key, text, expected):
    where, _, leaf = key.rpartition(".")
    recipe = read("evaluate", "paper/horizon", f"--{key}", text)
    assert repr(keys.section(recipe, where)[leaf]) == repr(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0:0:5", "empty"),
        ("20:5:0", "empty"),
        ("0:20:5", "start:step:stop"),
        ("0:1e-9:1", "limit"),
        ("0:1e999", "finite"),
        ("1,000", "unclear"),
    ],
)
def test_a_list_that_cannot_be_meant_is_refused(read, capsys, text, cause):
    assert read("demo", "--max_doppler", text) == 2 and cause in capsys.readouterr().err


def test_files_names_decimal_commas_and_a_users_own_keys_stay_as_they_are(read, tmp_path):
    (tmp_path / "1,2").touch()
    recipe = write_recipe(tmp_path, experiment="mine.Mine", pdr_db="2,5", tpnr_db="0:5:10")
    found = read("evaluate", recipe, "--channel", "1,2", "--label", "1:3")
    assert [found[key] for key in ("channel", "label", "pdr_db")] == ["1,2", "1:3", "2,5"]
    assert found["tpnr_db"] == [0, 5, 10]


def test_the_demo_and_the_tracker_sweep_too(read):
    assert read("demo", "--max_doppler", "0:500:1000")["max_doppler"] == [0, 500, 1000]
    assert read("track", "munich_30", "--tpnr", "5,10")["tpnr_db"] == [5, 10]


def test_a_range_gives_rows_at_each_value(tmp_path):
    recipe = write_recipe(tmp_path, experiment="error", trials=1, training_length=3, figures=[])
    assert run("evaluate", recipe, "--tpnr_db", "-5:5:5", "--out", tmp_path / "run") == 0
    assert {float(line["tpnr_db"]) for line in results(tmp_path / "run")} == {-5, 0, 5}
