"""Benchmarks that need processes of their own: the start-up, and two workers against one."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import yaml

from torchotfs.experiments.speed_scaling import esprit_trials
from torchotfs.harness.loop import Loop
from torchotfs.harness.metrics import Row
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.timing import OURS, Timings, time_per_item

COMMANDS = {
    "import torch": ["-c", "import torch"],
    "import torchotfs": ["-c", "import torchotfs; torchotfs.Grid"],  # The first name loads all.
    "torchotfs --help": ["-m", "torchotfs", "--help"],
}


def startup(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """The time of each of ``COMMANDS``."""
    for stage, words in COMMANDS.items():
        yield stage, [time_per_item(OURS, partial(_python, *words), 1)]


def throughput(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """The time per trial of the Monte-Carlo loop, with however many processes it has."""
    esprit_trials(scenario, loop, 2 * loop.batch_size)
    start, count = time.perf_counter(), 16 * trials
    esprit_trials(scenario, loop, count)
    milliseconds = (time.perf_counter() - start) * 1e3 / count
    yield "trials", [Row.exact(OURS, "milliseconds", milliseconds, count)]


def processes(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """``throughput`` in a new run of two processes, and in one of one."""
    recipe = {"experiment": "speed", "part": "throughput", "trials": trials, "seed": loop.seed}
    recipe |= {"batch_size": loop.batch_size, **scenario.model_dump(mode="json")}
    rows = []
    for name, count in (("two", 2), ("one", 1)):
        with tempfile.TemporaryDirectory() as folder:
            path, trainer = Path(folder, "speed.yaml"), {"devices": count, "accelerator": "cpu"}
            path.write_text(yaml.safe_dump(recipe | {"trainer": trainer}), encoding="utf-8")
            _python("-m", "torchotfs", "evaluate", str(path), "--out", folder)
            with Path(folder, "results.csv").open(encoding="utf-8") as stream:
                line = next(csv.DictReader(stream))
        rows.append(Row.exact(name, "milliseconds", float(line["value"]), int(line["trials"])))
    yield "processes", rows


def _python(*words: str) -> None:
    local = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    subprocess.run([sys.executable, *words], check=True, capture_output=True, env=local)
