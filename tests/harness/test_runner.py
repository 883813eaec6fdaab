import os
import signal
import subprocess
import sys

import pytest

import torchotfs as zak
from tests.helpers import results, run, value, write_recipe
from torchotfs.files.recipes import load_recipe, shipped_recipes
from torchotfs.harness.runner import evaluate
from torchotfs.harness.sweep import resolve

SWEEP = {"experiment": "error", "trials": 3, "training_length": 8, "tpnr_db": [10, 20, 30]}


def test_an_interrupted_sweep_goes_on_and_ends_as_an_unbroken_one(tmp_path):
    def interrupt(task, done, total):
        if (task, done) == ("points", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        evaluate(SWEEP, tmp_path / "broken", progress=interrupt)
    assert {line["tpnr_db"] for line in results(tmp_path / "broken")} == {"10", "20"}
    tasks = []
    evaluate(SWEEP, tmp_path / "broken", progress=lambda task, *_: tasks.append(task))
    evaluate(SWEEP, tmp_path / "whole")
    assert tasks.count("prediction error") == 1
    assert results(tmp_path / "broken") == results(tmp_path / "whole")


def test_another_recipes_folder_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = SWEEP | {"tpnr_db": 10, "figures": []}
    folder = evaluate(recipe).folder
    before = results(folder)
    with pytest.raises(ValueError, match=r"another run.*seed"):
        evaluate(recipe | {"seed": 1}, folder)
    assert evaluate(recipe | {"seed": 1}).folder.name == "run-2"
    assert results(folder) == before != results(folder.with_name("run-2"))


def test_the_resolved_recipe_repeats_the_run(tmp_path):
    evaluate(SWEEP | {"tpnr_db": [10], "figures": []}, tmp_path / "a")
    assert run("evaluate", tmp_path / "a" / "recipe.yaml", "--out", tmp_path / "b") == 0
    assert results(tmp_path / "a") == results(tmp_path / "b")


@pytest.mark.parametrize("name", [n for n in shipped_recipes() if not n.startswith("train/")])
def test_every_shipped_recipe_is_valid(name):
    _, points, _ = resolve(load_recipe(name))
    assert points
    for point in points:
        point.experiment.check(point.scenario)


def test_two_processes_give_the_numbers_of_one(tmp_path):
    # One trial of the tuning leaves the second process with nothing to do.
    keys = {"experiment": "efficiency", "trials": 5, "tuning_trials": 1, "methods": ["esprit"]}
    recipe = write_recipe(
        tmp_path, **keys, training_length=10, target=[3, 3], batch_size=2, figures=[]
    )
    command = [
        "-m",
        "torchotfs",
        "evaluate",
        recipe,
        "--out",
        tmp_path / "two",
        "--trainer.devices",
        "2",
    ]
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, *command], check=True, env=loopback, timeout=300)
    assert run("evaluate", recipe, "--out", tmp_path / "one") == 0
    for one, two in zip(results(tmp_path / "one"), results(tmp_path / "two"), strict=True):
        assert one["trials"] == two["trials"]
        assert [float(two[end]) for end in ("value", "low")] == pytest.approx(
            [float(one[end]) for end in ("value", "low")], abs=1e-3
        )
    assert value(results(tmp_path / "two"), "esprit", "spectral_efficiency") > 0


ONE_POINT = SWEEP | {"tpnr_db": 10, "figures": []}


def test_a_run_keeps_other_peoples_events_and_other_runs_out(tmp_path):
    (tmp_path / "events.out.tfevents.1.mine").touch()

    def intrude(task, done, total):
        with pytest.raises(ValueError, match=r"running now|differs"):
            evaluate(ONE_POINT | {"seed": 5}, tmp_path)

    evaluate(ONE_POINT, tmp_path, progress=intrude)
    assert (tmp_path / "events.out.tfevents.1.mine").exists()


def test_a_users_predictor_is_run_again_once_edited_and_cannot_harm_the_others(
    tmp_path, monkeypatch
):
    source = (
        "import torchotfs as zak\n"
        "class Wipe(zak.Hold):\n"
        "    def forward(self, estimates, frames, targets, noise_var=None):\n"
        "        estimates.values.zero_()\n"
        "        return super().forward(estimates, frames, targets)\n"
    )
    (tmp_path / "wiper.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    recipe = ONE_POINT | {
        "methods": ["a", "esprit"],
        "predictors": {"a": {"class_path": "wiper.Wipe"}},
    }
    first, alone = evaluate(recipe), evaluate(ONE_POINT)
    assert [row for row in first.rows if row.method == "esprit"] == alone.rows
    (tmp_path / "wiper.py").write_text(source + "# Edited.\n")
    assert evaluate(recipe).folder != first.folder


def test_sigterm_in_the_last_batch_stops_the_sweep(tmp_path):
    def terminate(task, done, total):
        if task == "prediction error":
            signal.raise_signal(signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        with pytest.raises(KeyboardInterrupt):
            evaluate(SWEEP, tmp_path, progress=terminate)
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_tiny_grid_skips_the_mcs_that_do_not_fit(tmp_path):
    keys = {"experiment": "efficiency", "delay_bins": 16, "doppler_bins": 4, "tpnr_db": 50}
    evaluate(keys | {"trials": 2, "methods": "perfect", "figures": []}, tmp_path)
    assert 20 < value(results(tmp_path), "perfect", "mcs") < 28


def test_a_case_may_have_its_own_seed(tmp_path):
    both = evaluate(ONE_POINT | {"cases": {"a": {}, "b": {"seed": 7}}}, tmp_path / "both").rows
    alone = evaluate(ONE_POINT | {"seed": 7}, tmp_path / "alone").rows
    assert [row.value for row in both[2:]] == [row.value for row in alone]
    assert both[0].value != alone[0].value


def test_the_limit_on_points_counts_all_cases():
    cases = {name: {"tpnr_db": list(range(60)), "pdr_db": list(range(100))} for name in "ab"}
    with pytest.raises(ValueError, match="10000 points"):
        resolve(ONE_POINT | {"cases": cases})


def test_an_edited_channel_file_of_any_name_makes_another_run(tmp_path):
    path = tmp_path / "street.profile"
    recipe = ONE_POINT | {"channel": str(path)}
    path.write_text("delay_us,power_db\n0,0\n1,-3\n")
    evaluate(recipe, tmp_path / "run")
    path.write_text("delay_us,power_db\n0,0\n2,-3\n")
    with pytest.raises(ValueError, match="contents of its files"):
        evaluate(recipe, tmp_path / "run")


def test_a_users_picture_is_not_drawn_over(tmp_path):
    (tmp_path / "error.png").write_text("mine")
    with pytest.raises(ValueError, match=r"error\.png"):
        evaluate(SWEEP, tmp_path)


def test_a_figure_over_a_variable_that_is_no_longer_swept_shows_its_one_value(tmp_path):
    evaluate(ONE_POINT | {"figures": [{"name": "one", "x": "max_doppler"}]}, tmp_path)
    assert (tmp_path / "one.png").exists()


def test_a_comparison_fits_each_batch_once_for_its_error_and_its_efficiency(tmp_path, monkeypatch):
    fits, fit = [], zak.ESPRIT.fit

    def counted(self, estimates, frames, noise_var=None):
        fits.append(len(estimates.values))
        return fit(self, estimates, frames, noise_var)

    monkeypatch.setattr(zak.ESPRIT, "fit", counted)
    keys = {"experiment": "comparison", "methods": "esprit", "distances": [1], "timed": False}
    evaluate(ONE_POINT | keys | {"tuning_trials": 2, "target": [2, 2]}, tmp_path)
    assert fits == [2, 3]


def test_a_stray_file_named_like_a_setting_is_no_input(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = evaluate(ONE_POINT)
    (tmp_path / "error").write_text("a log")
    assert evaluate(ONE_POINT).folder == first.folder


class Narrow(zak.ESPRIT):
    def fit(self, estimates, frames, noise_var=None):
        return super().fit(estimates.on(estimates.delay, range(-3, 4)), frames, noise_var)


def test_a_users_model_on_a_narrower_window_has_its_parameters_measured(tmp_path):
    own = {"predictors": {"narrow": {"class_path": f"{__name__}.Narrow"}}, "tpnr_db": 30}
    evaluate(ONE_POINT | own | {"experiment": "parameters"}, tmp_path)
    assert value(results(tmp_path), "narrow", "signature_nmse_db") < 0


class Vandal(zak.ESPRIT):
    def fit(self, estimates, frames, *, noise_var=None):
        model = super().fit(estimates, frames, noise_var)
        estimates.values.zero_()
        return model


def test_a_model_that_works_in_place_leaves_the_next_ones_parameters_alone(tmp_path):
    own = {name: {"class_path": f"{__name__}.Vandal"} for name in ("first", "second")}
    evaluate(ONE_POINT | {"experiment": "parameters", "predictors": own}, tmp_path)
    errors = {value(results(tmp_path), name, "signature_nmse_db") for name in ("esprit", *own)}
    assert len(errors) == 1


def test_a_comparison_that_names_only_its_target_measures_the_error_there(tmp_path):
    keys = {"experiment": "comparison", "target": [4, 2], "coded": False, "timed": False}
    evaluate(ONE_POINT | keys, tmp_path)
    assert {(line["n"], line["m"]) for line in results(tmp_path)} == {("4", "2")}
