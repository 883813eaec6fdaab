import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchotfs as zak
from tests.helpers import results, run, value, veh_a, write_recipe
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.training.run import train

TINY = {
    "data.training_trials": 8,
    "data.validation_trials": 3,
    "data.batch_size": 4,
    "data.scenario.training_length": 6,
    "trainer.max_epochs": 3,
}
FLAGS = [word for key, setting in TINY.items() for word in (f"--{key}", str(setting))]


def weights(folder):
    return torch.cat(
        [x.flatten() for x in zak.load_predictor(folder / "predictor.pt").parameters()]
    )


def test_interrupted_training_resumes_and_ends_as_an_unbroken_run(tmp_path):
    recipe, epochs = load_recipe("train/transformer", TINY), []

    def interrupt(task, done, total):
        epochs.extend([done] if task == "epochs" else [])
        if epochs == [1] and task == "training":
            epochs.append("stopped")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(recipe, tmp_path / "broken", progress=interrupt)
    train(recipe, tmp_path / "broken", progress=interrupt)
    train(recipe, tmp_path / "whole")
    assert epochs == [1, "stopped", 2, 3]
    assert torch.allclose(weights(tmp_path / "broken"), weights(tmp_path / "whole"), atol=1e-6)

    last = tmp_path / "whole" / "last.ckpt"
    assert isinstance(zak.load_predictor(last), zak.TransformerPredictor)
    last.write_bytes(last.read_bytes()[:1000])
    with pytest.raises(ValueError, match="truncated"):
        train(recipe, tmp_path / "whole")


def test_fine_tuning_on_the_link_starts_from_the_shipped_weights(tmp_path):
    assert (
        run("train", "train/lstm_link", *FLAGS, "--trainer.max_epochs", 1, "--out", tmp_path) == 0
    )
    shipped = torch.cat([x.flatten() for x in zak.load_predictor("lstm").parameters()])
    assert 0 < (weights(tmp_path) - shipped).abs().max() < 1e-3


def test_the_manuals_own_predictor_trains_and_joins_a_comparison(tmp_path, monkeypatch):
    page = (Path(__file__).parents[3] / "docs" / "extending.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"```\w+\n# (my_\w+\.\w+)\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(text, encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert run("train", "my_training.yaml", "--out", "runs/mine", *FLAGS) == 0
    assert run("evaluate", "my_comparison.yaml", "--trials", 2, "--out", "compared") == 0
    frames = zak.l_shape(6)
    zak.save_taps("taps.npz", zak.EffectiveChannel(zak.Grid())(veh_a(), frames), frames)
    own = "--predictor", "runs/mine/predictor.pt", "--class_path", "my_predictor.Shrink"
    assert run("predict", "taps.npz", "--to", "1,0", *own) == 0
    fresh = "--class_path", "my_predictor.Shrink", "--init_args.width", 2, "--out", "fresh"
    assert run("predict", "taps.npz", "--to", "1,0", *fresh) == 0
    assert results(tmp_path / "fresh")[0]["method"] == "Shrink"
    lines = results(tmp_path / "compared")
    assert value(lines, "mine", "parameters") == (2 * 8 + 8) + (8 + 1)
    assert value(lines, "mine", "nmspe_db", n=1, m=0) != value(lines, "hold", "nmspe_db", n=1, m=0)


def test_two_processes_under_torchrun_train_as_one_with_twice_the_batch(tmp_path):
    recipe = write_recipe(tmp_path, **load_recipe("train/lstm", TINY))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [
        "-m",
        "torchotfs",
        "train",
        recipe,
        "--out",
        tmp_path / "two",
        "--data.batch_size",
        "2",
    ]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run([sys.executable, *launcher, *command], check=True, env=loopback, timeout=300)
    assert run("train", recipe, "--out", tmp_path / "one") == 0
    one, two = (value(results(tmp_path / name), "validation", "loss") for name in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-2)


class OnGrid(zak.Hold):
    def __init__(self, grid, gain=0.5):
        super().__init__()
        self.grid, self.gain = grid, torch.nn.Parameter(torch.tensor(gain))

    def forward(self, estimates, frames, targets, noise_var=None):
        assert self.grid.delay_bins == 32
        held = super().forward(estimates, frames, targets)
        return held.with_values(held.values * self.gain)


def test_a_class_that_takes_a_grid_gets_the_runs_in_training_and_after(tmp_path):
    path = f"{__name__}.OnGrid"
    changes = {"model.predictor": {"class_path": path}, "data.scenario.delay_bins": 32}
    train(load_recipe("train/lstm", TINY | changes), tmp_path / "a")
    mine = {"class_path": path, "checkpoint": str(tmp_path / "a" / "predictor.pt")}
    recipe = write_recipe(
        tmp_path, experiment="error", trials=2, delay_bins=32, methods=[], predictors={"mine": mine}
    )
    assert run("evaluate", recipe, "--out", tmp_path / "b") == 0
