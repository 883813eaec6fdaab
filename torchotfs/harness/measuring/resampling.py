"""Intervals from resampling the trials, in memory that does not grow with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torchmetrics import Metric

from torchotfs._support import draws
from torchotfs.harness.metrics import LEVEL
from torchotfs.report.rows import Label, Row

RESAMPLES = 999
"""The ends of an interval are then the 25th from either side."""

MOST_COPIES = 16
"""Of one trial in a resample. More have a chance below 1e-14."""


class Resampled(Metric):
    """Histograms of whole numbers: of the trials, and of each of their resamples.

    A resample holds a trial a Poisson number of times, drawn from the trial's own stream. So all
    histograms share their resamples, and neither batches nor processes change them.
    """

    full_state_update = False
    counts: Tensor

    def __init__(self, histograms: int, bins: int) -> None:
        super().__init__()
        counts = torch.zeros(histograms, bins, 1 + RESAMPLES, dtype=torch.int64)
        self.add_state("counts", counts, "sum")

    def update(self, values: Tensor, source: draws.Source) -> None:
        """Add trials: ``values`` is int64 ``[trials, histograms]``."""
        copies = torch.arange(MOST_COPIES, dtype=torch.float64)
        poisson = (-1 - (copies + 1).lgamma()).exp().cumsum(0)
        weights = torch.searchsorted(poisson, draws.uniform(source, (len(values), 1 + RESAMPLES)))
        weights[:, 0] = 1
        for counts, own in zip(self.counts, values.T, strict=True):
            counts.index_add_(0, own, weights.to(counts.device))

    def compute(self) -> Tensor:
        """``[histograms, 1 + resamples, bins]``, the trials themselves first."""
        return self.counts.mT.cpu().clone()

    def take(self) -> Tensor:
        """The counts of all processes, even of one that had no trial. They then start anew."""
        with self.sync_context():
            counts = self.counts.mT.cpu().clone()
        self.reset()
        return counts


@dataclass(frozen=True)
class Estimates:
    """A figure of the trials and then of each resample, as the least and the most it can be.

    The two, each ``[1 + resamples]``, differ where a resample does not determine the figure.
    """

    value: float
    least: Tensor
    most: Tensor
    trials: int

    @staticmethod
    def best(several: Sequence["Estimates"]) -> "Estimates":
        """The highest, chosen anew in each resample."""
        least = torch.stack([one.least for one in several]).amax(0)
        most = torch.stack([one.most for one in several]).amax(0)
        return Estimates(max(one.value for one in several), least, most, several[0].trials)

    def mixed(self, other: "Estimates", share: float) -> "Estimates":
        """``share`` of this, and the rest of ``other``."""
        ends = {
            name: share * getattr(self, name) + (1 - share) * getattr(other, name)
            for name in ("value", "least", "most")
        }
        return replace(self, **ends)

    def gain_over(self, other: "Estimates") -> "Estimates | None":
        """In percent, unless ``other`` is zero."""
        if not other.value:
            return None
        least = (self.least / other.most).nan_to_num(0, torch.inf)
        most = (self.most / other.least).nan_to_num(torch.inf, torch.inf)
        value = 100 * (self.value / other.value - 1)
        return Estimates(value, 100 * (least - 1), 100 * (most - 1), self.trials)

    def row(self, method: str, metric: str, labels: Mapping[str, Label]) -> Row:
        """With the 95 % percentile interval."""
        outer = round((1 - LEVEL) * len(self.least))
        low, high = float(self.least.sort()[0][outer - 1]), float(self.most.sort()[0][-outer])
        low, high = min(low, self.value), max(high, self.value)
        return Row(method, metric, self.value, low, high, self.trials, labels)


def rate_at_limit(counts: Tensor, peaks: Tensor, max_bler: float) -> Estimates:
    """The delivered rate, interpolated between two MCSs to where the BLER is ``max_bler``.

    It is zero if even the first MCS loses more. If the last loses less, it is what that delivers.

    Args:
        counts: ``[1 + resamples, 1 + tried]``: the trials that decode none, one, … of the MCS.
        peaks: Rate of each MCS when no block is lost: of those tried, and then of any others.
    """
    tried, trials = counts.shape[-1] - 1, int(counts[0].sum())
    peaks, total = peaks.cummax(0).values, counts.sum(-1, keepdim=True)
    bler = counts.cumsum(-1)[:, :-1].double() / total.clamp_min(1)
    within = (bler <= max_bler).sum(-1)
    pair = torch.stack([within - 1, within], -1).clamp(0, tried - 1)
    (below, above), (first, second) = bler.gather(-1, pair).T, peaks[pair].T
    between = first + (second - first) * (max_bler - below) / (above - below)
    rate = torch.where(within == tried, first * (1 - below), between * (1 - max_bler))
    rate = torch.where(within > 0, rate, 0)
    open_ended = (within == tried) & (tried < len(peaks))
    least = torch.where(open_ended, first * (1 - max_bler), rate)
    most = torch.where(open_ended, peaks[-1], rate)
    value = float(least[0])
    # So few trials may all lie on one side of the limit, which no resample of them can show.
    if (1 - max_bler) ** trials > 1 - LEVEL:
        least = torch.zeros_like(least)
    if max_bler**trials > 1 - LEVEL:
        most = torch.full_like(most, float(peaks[-1]))
    return Estimates(value, least, most, trials)
