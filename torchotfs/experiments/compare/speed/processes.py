"""Benchmarks that need processes of their own: the start-up, and two workers against one."""

import csv
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

from torchotfs.experiments.compare.speed.scaling import esprit_trials
from torchotfs.files.recipes import as_yaml
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.timing import OURS, REPEATS, Timings, summary, time_per_item
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.report.rows import Row

ROUNDS = 3
"""Of two processes and one in turn, since a machine's speed drifts by more than they differ."""

IMPORTS = """
import time
start = time.perf_counter()
import torch
middle = time.perf_counter()
from torchotfs import *
print(middle - start, time.perf_counter() - middle)
"""
"""Both are timed in one process: the difference of two runs would drown in torch's scatter."""


def startup(scenario: Scenario, loop: Loop, trials: int) -> Timings:
    """The import of torch, that of all public names after it, and the command's help."""
    seconds = zip(*(_python("-c", IMPORTS).split() for _ in range(REPEATS)), strict=True)
    for stage, times in zip(("import torch", "then import torchotfs"), seconds, strict=True):
        yield stage, [summary(OURS, [1e3 * float(x) for x in times])]
    helping = partial(_python, "-m", "torchotfs", "--help")
    yield "torchotfs --help", [time_per_item(OURS, helping, 1)]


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
    rounds = [[_time_per_trial(recipe, count) for count in (2, 1)] for _ in range(ROUNDS)]
    two, one = zip(*rounds, strict=True)
    yield "processes", [summary("two", two), summary("one", one)]


def _time_per_trial(recipe: dict[str, Any], devices: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speed.yaml")
        path.write_text(as_yaml(recipe | {"trainer": {"devices": devices}}), encoding="utf-8")
        _python("-m", "torchotfs", "evaluate", str(path), "--out", folder)
        with Path(folder, "results.csv").open(encoding="utf-8") as stream:
            return float(next(csv.DictReader(stream))["value"])


def _python(*words: str) -> str:
    local = os.environ | {"OMP_NUM_THREADS": "1", "MASTER_ADDR": "127.0.0.1"}
    return subprocess.check_output(
        [sys.executable, *words], env=local, text=True, stderr=subprocess.PIPE
    )
