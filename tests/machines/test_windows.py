"""Runs under Windows' rule that an open or mapped file is neither deleted nor renamed."""

import os
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch

from tests.harness.training.test_mix import drawn
from tests.harness.training.test_run import TINY
from tests.helpers import results
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.runner import evaluate
from torchotfs.harness.training.run import train

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="The mock needs Linux.")

RECIPE = {"experiment": "error", "trials": 2, "training_length": 4, "methods": ["hold"]}


def in_use(path):
    name = os.path.realpath(path)
    opened = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
    return name in opened or f" {name}\n" in Path("/proc/self/maps").read_text()


@pytest.fixture(autouse=True)
def windows(monkeypatch, tmp_path):
    def strict(call):
        def checked(*paths, **options):
            if any(str(tmp_path) in str(path) and in_use(path) for path in paths):
                raise PermissionError(13, "The file is being used by another process", paths[0])
            return call(*paths, **options)

        return checked

    class WindowsLock(filelock.FileLock):
        def __exit__(self, *error):
            super().__exit__(*error)
            Path(self.lock_file).unlink(missing_ok=True)

    for name in "unlink", "remove", "rename", "replace":
        monkeypatch.setattr(os, name, strict(getattr(os, name)))
    monkeypatch.setattr("torchotfs.report.folder.FileLock", WindowsLock)


def test_a_run_ends_cleanly_and_again_while_tensorboard_reads_it(tmp_path):
    evaluate(RECIPE, tmp_path)
    first = results(tmp_path)
    with next(tmp_path.glob("events.*")).open("rb"):
        evaluate(RECIPE, tmp_path)
    assert results(tmp_path) == first and not [*tmp_path.glob(".*")]


def test_training_replaces_the_checkpoint_that_it_went_on_from(tmp_path):
    for epochs in 1, 2:
        train(load_recipe("train/transformer", TINY | {"trainer.max_epochs": epochs}), tmp_path)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["epoch"] == 1
    assert not [*tmp_path.glob(".*")]


def test_a_stored_set_of_the_wrong_shape_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHOTFS_CACHE", str(tmp_path))
    entry = {"channel": "diffuse", "form": "state", "stored": 8}
    drawn(entry)
    (file,) = tmp_path.rglob("*.npy")
    np.save(file, np.ones(3))
    drawn(entry)
    assert len(np.load(file)) == 8
