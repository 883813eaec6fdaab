"""Monte-Carlo statistics with 95 % intervals, in memory that does not grow with the trials."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import torch
from scipy import stats
from torch import Tensor
from torchmetrics import Metric

from torchotfs.report.rows import FLOOR_DB, Label, Row, decibels

Kind: TypeAlias = Literal["ratio", "ratio_db", "share", "mean", "median_db"]

LEVEL = 0.975
"""Upper quantile of a two-sided 95 % interval."""

SHARE, POSITIVE, GAIN = (0.0, 1.0), (0.0, math.inf), (-100.0, math.inf)
"""Ranges for ``Quantity.within``. A gain is in percent."""

CEILING_DB, BIN_DB = 60.0, 0.05
"""The highest level that is reported, and the resolution of a median."""


@dataclass(frozen=True)
class Quantity:
    """Something to measure. Each trial adds a numerator and a denominator to it.

    Attributes:
        kind: ``ratio`` is the ratio of their sums, with a delta-method interval, and
            ``ratio_db`` the same in dB. ``share`` counts events, with a Clopper–Pearson
            interval. ``median_db`` is the median ratio, with an order-statistic interval.
            ``mean`` is over the trials whose denominator is 1 and not 0, with Student's interval.
        within: What the value can be. Few trials give intervals that must be cut to this.
    """

    method: str
    metric: str
    kind: Kind
    labels: Mapping[str, Label] = field(default_factory=dict)
    within: tuple[float, float] = (-math.inf, math.inf)


class Tally(Metric):
    """Running sums for many quantities, added up across processes."""

    full_state_update = False
    sums: Tensor
    trials: Tensor
    histogram: Tensor

    def __init__(self, quantities: Sequence[Quantity]) -> None:
        super().__init__()
        self.quantities = list(quantities)
        self.medians = [i for i, q in enumerate(quantities) if q.kind == "median_db"]
        bins = round((CEILING_DB - FLOOR_DB) / BIN_DB) + 1
        self.add_state("sums", torch.zeros(len(quantities), 5, dtype=torch.float64), "sum")
        self.add_state("trials", torch.zeros((), dtype=torch.int64), "sum")
        counts = torch.zeros(max(len(self.medians), 1), bins, dtype=torch.int64)
        self.add_state("histogram", counts, "sum")

    def update(self, numerator: Tensor, denominator: Tensor) -> None:
        """Add trials: both are ``[trials, quantities]``."""
        a, b = numerator.double(), denominator.double()
        broken = (~torch.isfinite(a + b)).any(0).nonzero()
        if len(broken):
            quantity = self.quantities[int(broken[0])]
            raise ValueError(f"{quantity.method} gave NaN or infinity for {quantity.metric}")
        self.sums += torch.stack([a, b, a * a, a * b, b * b], -1).sum(0)
        self.trials += len(a)
        if self.medians and len(a):
            a, b = a[:, self.medians].T, b[:, self.medians].T
            level = (10 * (a / b).log10()).nan_to_num(0).clamp(FLOOR_DB, CEILING_DB)
            bins = ((level - FLOOR_DB) / BIN_DB).round().long()
            self.histogram.scatter_add_(1, bins, (b > 0).long())

    def compute(self) -> Tensor:
        """Value, low, high and trials ``[quantities, 4]``. No trials means nothing to divide by."""
        histograms = dict(zip(self.medians, self.histogram.cpu(), strict=False))
        results = [
            _median(histograms[i]) if i in histograms else _ratio(q.kind, int(self.trials), *sums)
            for i, (q, sums) in enumerate(zip(self.quantities, self.sums.tolist(), strict=True))
        ]
        return torch.tensor(results, dtype=torch.float64).reshape(-1, 4)

    def rows(self) -> list[Row]:
        """A row for each quantity whose denominator was not always zero."""
        rows, results = [], self.compute().reshape(-1, 4).tolist()
        for q, (value, low, high, trials) in zip(self.quantities, results, strict=True):
            low, high = max(low, q.within[0]), min(high, q.within[1])
            rows.append(Row(q.method, q.metric, value, low, high, int(trials), q.labels))
        return [row for row in rows if row.trials]


def _ratio(
    kind: Kind, n: int, a: float, b: float, aa: float, ab: float, bb: float
) -> tuple[float, ...]:
    if b <= 0:
        return 0, 0, 0, 0
    value, n = a / b, round(b) if kind == "mean" else n
    if kind == "share":
        low = stats.beta.ppf(1 - LEVEL, a, b - a + 1) if a > 0 else 0.0
        return value, low, stats.beta.ppf(LEVEL, a + 1, b - a) if a < b else 1.0, n
    scatter = max(aa - 2 * value * ab + value**2 * bb, 0)
    # One trial says nothing about the scatter.
    half = stats.t.ppf(LEVEL, n - 1) * math.sqrt(scatter * n / (n - 1)) / b if n > 1 else math.inf
    if kind in ("ratio", "mean"):
        return value, value - half, value + half, n
    # Taken on the log scale, the interval stays positive and follows the skew of squared errors.
    spread = 10 / math.log(10) * half / value if value > 0 else 0
    return decibels(value), decibels(value) - spread, decibels(value) + spread, n


def _median(counts: Tensor) -> tuple[float, ...]:
    n = int(counts.sum())
    if not n:
        return 0, 0, 0, 0
    outer = int(stats.binom.ppf(1 - LEVEL, n, 0.5))
    ranks = counts.new_tensor([(n + 1) // 2, n // 2 + 1, outer, n + 1 - outer])
    below, above, low, high = (
        torch.searchsorted(counts.cumsum(0), ranks).double() * BIN_DB + FLOOR_DB
    ).tolist()
    # Even the range of five trials misses their median more than 5 % of the time.
    return (below + above) / 2, *((low, high) if outer else (-math.inf, math.inf)), n
