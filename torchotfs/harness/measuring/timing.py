"""Wall-clock benchmarks. Compare their results only within one run."""

import statistics
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchotfs.report.rows import Row

Work = Callable[[], object]
Timings = Iterator[tuple[str, list[Row]]]
"""The rows of each stage of a benchmark."""

OURS = "torchotfs"

REPEATS = 7
"""The range of seven timings holds their true median with a probability of 98 %."""


def time_per_item(method: str, work: Work, items: int, repeats: int = REPEATS) -> Row:
    """Milliseconds per item of ``work``, after one call to warm up: the median and the range."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append((time.perf_counter() - start) * 1e3 / items)
    return summary(method, times)


def summary(method: str, milliseconds: Sequence[float]) -> Row:
    """The median and the range of some timings."""
    low, high = min(milliseconds), max(milliseconds)
    return Row(
        method, "milliseconds", statistics.median(milliseconds), low, high, len(milliseconds)
    )


class _Allocations(TorchDispatchMode):
    """Follows the bytes that the tensors made inside it hold."""

    def __init__(self) -> None:
        super().__init__()
        self.held: dict[int, int] = {}
        self.now = self.peak = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        inputs = {x.untyped_storage().data_ptr() for x in args if isinstance(x, torch.Tensor)}
        for x in result if isinstance(result, tuple | list) else [result]:
            storage = x.untyped_storage() if isinstance(x, torch.Tensor) else None
            if storage is not None and storage.data_ptr() not in inputs | self.held.keys():
                self.held[storage.data_ptr()] = storage.nbytes()
                self.now += storage.nbytes()
                weakref.finalize(storage, self._release, storage.data_ptr())
        self.peak = max(self.peak, self.now)
        return result

    def _release(self, address: int) -> None:
        self.now -= self.held.pop(address, 0)


def peak_memory(method: str, work: Work) -> Row:
    """The most megabytes that the tensors of ``work`` hold at once, without kernels' scratch."""
    with _Allocations() as allocations:
        work()
    return Row.exact(method, "peak_megabytes", allocations.peak / 1e6, 1)


def cost(method: str, work: Work, items: int, repeats: int = REPEATS) -> list[Row]:
    """``time_per_item`` and ``peak_memory``."""
    return [time_per_item(method, work, items, repeats), peak_memory(method, work)]


def with_bit_rates(rows: list[Row], bits: int) -> list[Row]:
    """``rows`` with the megabits a second of each time, for items of so many ``bits``."""
    payload = Row.exact("", "kilobits", bits / 1e3, 1)
    times = [row for row in rows if row.metric == "milliseconds"]
    return rows + [_quotient(row, "megabits_per_second", payload, row) for row in times]


def _quotient(row: Row, metric: str, above: Row, below: Row) -> Row:
    low, high = above.low / below.high, above.high / below.low
    return replace(row, metric=metric, value=above.value / below.value, low=low, high=high)


def with_ratios(rows: list[Row]) -> list[Row]:
    """``rows`` with each time's rate, and each later method's time over the first's."""
    times = [row for row in rows if row.metric == "milliseconds"]
    second = Row.exact("", "milliseconds", 1e3, 1)
    rates = [_quotient(row, "per_second", second, row) for row in times]
    return rows + rates + [_quotient(row, "time_ratio", row, times[0]) for row in times[1:]]
