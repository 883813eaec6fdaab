"""Two nodes, as two launches of torchrun on loopback. One is killed, and both start again."""

import contextlib
import os
import socket
import subprocess
import sys

import pytest
import torch

from tests.helpers import results, run, write_recipe

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it names Linux's loopback")

MORTAL = """
import atexit, os, signal
from pathlib import Path
import torch, torchotfs as zak

if "GROUP_RANK" in os.environ:
    tasks = Path("/proc/self/task")
    atexit.register(lambda: print("Threads:", [x.read_text() for x in tasks.glob("*/comm")]))

class Gain(zak.Hold):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor(0.5))

    def forward(self, estimates, frames, targets, noise_var=None):
        with open(f"calls{os.environ.get('GROUP_RANK', '')}", "a") as calls:
            calls.write(".")
        if os.environ.get("GROUP_RANK") == "1" and Path("doomed").exists():
            if len(Path("calls1").read_text()) > int(Path("doomed").read_text()):
                os.kill(os.getppid(), signal.SIGKILL)  # Its own torchrun.
                os.kill(os.getpid(), signal.SIGKILL)
        held = super().forward(estimates, frames, targets)
        return held.with_values(held.values * self.gain)
"""
GAIN = {"class_path": "mortal.Gain"}
SMALL = {"delay_bins": 16, "doppler_bins": 8, "training_length": 2}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mortal.py").write_text(MORTAL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "mortal", raising=False)


def on_two_nodes(folder, *words):
    """Each node's exit status, what it printed, and how often it predicted."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    loopback, nodes = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, []
    try:
        for rank in 0, 1:
            (folder / f"calls{rank}").write_text("")
            with (folder / f"log{rank}").open("w") as log:
                command = [*launch, f"--node-rank={rank}", "-m", "torchotfs", *words, "--out=two"]
                nodes.append(subprocess.Popen(command, env=loopback, stdout=log, stderr=log))
        statuses = [node.wait(600) for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                node.wait(60)
            node.kill()  # While it waits for the other node, torchrun ignores SIGTERM.
    logs, calls = ([(folder / f"{x}{r}").read_text() for r in (0, 1)] for x in ("log", "calls"))
    return statuses, logs, [len(x) for x in calls]


def killed_and_restarted(folder, calls_to_live, *words):
    """How often each node predicted after the restart."""
    (folder / "doomed").write_text(str(calls_to_live))
    statuses, logs, _ = on_two_nodes(folder, *words)
    assert statuses[0] > 0 and statuses[1] == -9, logs
    assert "another process of this run has stopped" in logs[0], logs[0]
    (folder / "doomed").unlink()
    statuses, logs, calls = on_two_nodes(folder, *words)
    assert statuses == [0, 0], logs
    # A thread of gloo's that outlives the run can abort a node that has done its work.
    assert all("Threads:" in log and "gloo" not in log.split("Threads:")[1] for log in logs), logs
    assert "NMSPE" in logs[0] and "NMSPE" not in logs[1]
    return calls


def assert_same_results(folder):
    one, two = results(folder / "one"), results(folder / "two")
    assert one and [line["trials"] for line in one] == [line["trials"] for line in two]
    for column in "value", "low", "high":
        expected = [float(line[column]) for line in one]
        assert [float(line[column]) for line in two] == pytest.approx(expected, abs=1e-3)


def test_an_evaluation_on_two_nodes_survives_a_kill_and_equals_that_of_one_process(tmp_path):
    keys = {"experiment": "error", "methods": ["mine"], "predictors": {"mine": GAIN}, "figures": []}
    recipe = write_recipe(tmp_path, **keys, **SMALL, tpnr_db=[5, 10, 15], trials=5, batch_size=3)
    # A node has one batch at each point, and the first point is not measured again.
    assert killed_and_restarted(tmp_path, 1, "evaluate", recipe) == [2, 2]
    assert run("evaluate", recipe, "--out", "one") == 0
    assert_same_results(tmp_path)


def test_training_on_two_nodes_survives_a_kill_and_equals_that_with_twice_the_batch(tmp_path):
    data = {"training_trials": 8, "validation_trials": 4, "batch_size": 2, "scenario": SMALL}
    data["curriculum"] = {"targets": [[0, 0], [1, 0]]}
    model = {"predictor": GAIN, "learning_rate": 0.05}
    recipe = write_recipe(tmp_path, model=model, data=data, trainer={"max_epochs": 3})
    # An epoch is two steps and a validation. The second and third remain, and a last validation.
    assert killed_and_restarted(tmp_path, 4, "train", recipe) == [7, 7]
    assert run("train", recipe, "--data.batch_size", 4, "--out", "one") == 0
    assert_same_results(tmp_path)
    one, two = (torch.load(f"{x}/predictor.pt")["weights"]["gain"].item() for x in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-5) and abs(one - 0.5) > 0.01
