import warnings

import pytest

from tests.helpers import results, run, write_recipe
from torchotfs.experiments.paper.error import PredictionError
from torchotfs.harness.runner import evaluate

SMALL = {"experiment": "error", "trials": 1, "training_length": 2, "methods": "hold", "figures": []}
SMALL |= {"delay_bins": 26, "doppler_bins": 10, "targets": [[1, 0]]}


def named(recipe, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        evaluate(recipe, folder)
    return [str(x.message).split()[0] for x in caught if "has no effect" in str(x.message)]


def test_an_idle_key_is_named_once_in_a_sweep(tmp_path):
    assert named(SMALL | {"iterations": 4, "tpnr_db": [5, 10]}, tmp_path) == ["iterations"]


def test_a_key_need_act_on_one_point_only_and_a_cases_key_on_its_case(tmp_path):
    cases = {"drawn": {"horizon": 9}, "drive": {"channel": "munich_30", "lookback": 9}}
    keys = {"synchronise": False, "cases": cases}
    assert named(SMALL | keys, tmp_path) == ["cases.drawn.horizon"]


def test_keys_that_only_a_worker_reads_are_not_called_idle(tmp_path):
    keys = {"workers": 1, "pdr_db": -3, "rays": 2, "hold_out": False}
    assert named(SMALL | keys, tmp_path) == ["hold_out"]


def test_a_stored_recipe_resumes_and_reruns_in_silence_but_for_its_flags(tmp_path, capsys):
    assert (
        run("evaluate", write_recipe(tmp_path, **SMALL, iterations=4), "--out", tmp_path / "a") == 0
    )
    assert "iterations has no effect" in capsys.readouterr().err
    stored = tmp_path / "a" / "recipe.yaml"
    for folder in "ab":
        assert run("evaluate", stored, "--out", tmp_path / folder) == 0
        assert not capsys.readouterr().err
    assert results(tmp_path / "a") == results(tmp_path / "b")
    assert run("evaluate", stored, "--horizon", 0, "--out", tmp_path / "c") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert "horizon has no effect" in line


def test_a_shipped_recipes_key_that_a_flag_leaves_idle_is_not_named(tmp_path, capsys):
    flags = "--methods", "pilot_free", "--trials", 1, "--figures", "[]"  # It sets low_pdr_db.
    assert run("evaluate", "applications/papr", *flags, "--out", tmp_path) == 0
    assert not capsys.readouterr().err


def test_a_users_experiment_may_refuse_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(PredictionError, "UNUSED", ("pdr_db",))
    with pytest.raises(ValueError, match="pdr_db has no effect"):
        evaluate(SMALL | {"pdr_db": -3}, tmp_path)
