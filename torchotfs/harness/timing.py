"""Wall-clock benchmarks. Compare their results only within one run."""

import statistics
import time
from collections.abc import Callable

import torch

from torchotfs.harness.metrics import Row

REPEATS = 7
"""The range of seven timings holds their true median with a probability of 98 %."""


@torch.no_grad()
def time_per_item(
    method: str, work: Callable[[], object], items: int, repeats: int = REPEATS
) -> Row:
    """Milliseconds per item of ``work``, after one call to warm up: the median and the range."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append((time.perf_counter() - start) * 1e3 / items)
    return Row(method, "milliseconds", statistics.median(times), min(times), max(times), repeats)
