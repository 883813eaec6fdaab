"""Training that is stopped, run again or changed."""

import itertools
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Timer
from torch import nn

import torchotfs as zak
from torchotfs.files.recipes import load_recipe, parse_yaml
from torchotfs.harness.training.run import train


class Scaled(zak.Hold):
    """It has dropout, a tuple among its arguments, and autograd inside."""

    def __init__(self, shape=(1,), gain=0.5):
        super().__init__()
        self.gain, self.dropout = nn.Parameter(torch.full((1,) + shape, gain)), nn.Dropout(0.2)  # noqa: RUF005

    def forward(self, estimates, frames, targets, noise_var=None):
        with torch.enable_grad():
            one = torch.ones((), requires_grad=True)
            (slope,) = torch.autograd.grad(one * 1.0, one)
        held = super().forward(estimates, frames, targets)
        return held.with_values(held.values * self.dropout(self.gain.expand(8, 1)).mean() * slope)


def recipe(**changes):
    keys = {
        "model.predictor": {"class_path": f"{__name__}.Scaled"},
        "data": {"training_trials": 8, "validation_trials": 4, "batch_size": 2},
        "data.scenario.training_length": 2,
        "trainer.max_epochs": 2,
    }
    return load_recipe("train/lstm", keys | {k.replace("__", "."): x for k, x in changes.items()})


def gain(folder):
    return zak.load_predictor(folder / "predictor.pt", Scaled).gain.item()


def stop_after_an_epoch(task, done, total):
    if task == "epochs":
        raise KeyboardInterrupt


def test_with_workers_and_dropout_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(recipe(), tmp_path / "broken", progress=stop_after_an_epoch)
    train(recipe(data__workers=1), tmp_path / "broken")
    train(recipe(), tmp_path / "whole")
    assert gain(tmp_path / "broken") == gain(tmp_path / "whole") != 0.5


def test_a_run_that_stopped_early_stays_stopped_and_a_users_checkpoints_are_written(tmp_path):
    callbacks = [
        {
            "class_path": "lightning.pytorch.callbacks.EarlyStopping",
            "init_args": {"monitor": "validation/loss", "patience": 1, "min_delta": 100},
        },
        {"class_path": "lightning.pytorch.callbacks.ModelCheckpoint"},
    ]
    settings, tasks = recipe(trainer__max_epochs=9, trainer__callbacks=callbacks), []
    for _ in range(2):
        train(settings, tmp_path, progress=lambda task, *_: tasks.append(task))
    assert tasks.count("epochs") == 2 and list(tmp_path.glob("training/checkpoints/*.ckpt"))


def test_a_finished_run_takes_more_epochs_but_no_other_trainer(tmp_path):
    train(recipe(), tmp_path)
    first = gain(tmp_path)
    for change in {"trainer__gradient_clip_val": 1e-3}, {"trainer__max_epochs": 1}:
        with pytest.raises(ValueError, match="trainer"):
            train(recipe(**change), tmp_path)
    assert gain(tmp_path) == first
    train(recipe(trainer__max_epochs=4), tmp_path)
    assert gain(tmp_path) != first


def test_under_slurm_no_stray_checkpoint_is_taken_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, value)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another run's")
    train(recipe(trainer__deterministic=True), tmp_path / "run")
    assert gain(tmp_path / "run") != 0.5 and not torch.are_deterministic_algorithms_enabled()


def test_the_validation_interval_does_not_depend_on_the_batches(tmp_path):
    small, large = (
        train(recipe(data__batch_size=size, model__learning_rate=1e-12), tmp_path / str(size)).rows
        for size in (1, 4)
    )
    assert small[-1].metric == "loss" and small[-1].low == pytest.approx(large[-1].low, abs=1e-4)


def test_a_diverging_run_says_so(tmp_path):
    with pytest.raises(ValueError, match="diverged"):
        train(recipe(model__learning_rate=1e30), tmp_path)


@pytest.mark.parametrize(
    ("key", "short", "long"), [("max_steps", 2, 6), ("max_time", {"seconds": 3}, {"hours": 1})]
)
def test_a_run_that_met_its_limit_goes_on_under_a_larger_one(
    tmp_path, monkeypatch, key, short, long
):
    clock = itertools.count()
    monkeypatch.setattr(Timer, "time_elapsed", lambda *_: next(clock))
    train(recipe(**{f"trainer__{key}": short}), tmp_path)
    first = gain(tmp_path)
    train(recipe(**{f"trainer__{key}": long}), tmp_path)
    assert gain(tmp_path) != first


def test_a_folder_that_lightning_would_take_for_a_url_is_refused(tmp_path):
    with pytest.raises(ValueError, match="'::'"):
        train(recipe(), tmp_path / "a::b")
    assert not list(tmp_path.iterdir())


def test_a_folder_named_tilde_holds_the_whole_run(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    train(recipe(trainer__max_epochs=1), Path("~"))
    assert (tmp_path / "~" / "last.ckpt").exists() and not (tmp_path / "home" / "training").exists()


def test_a_wrong_monitor_is_refused_with_the_right_names_and_blocks_no_folder(tmp_path):
    stop = {"class_path": "lightning.pytorch.callbacks.EarlyStopping"}
    with pytest.raises(ValueError, match=r"val_loss.*validation/loss"):
        train(recipe(trainer__callbacks=[stop | {"init_args": {"monitor": "val_loss"}}]), tmp_path)
    assert train(recipe(trainer__max_epochs=1), tmp_path).rows


def test_a_share_of_one_means_all_batches_and_not_one_batch(tmp_path):
    share, batches = parse_yaml("1.0", ""), []
    settings = recipe(trainer__limit_train_batches=share, trainer__max_epochs=1)
    train(settings, tmp_path, progress=lambda task, *_: batches.append(task))
    assert batches.count("training") == 4
