"""Counting errors until there are enough, and intervals that allow for it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from scipy import stats
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from torchotfs.harness.metrics import LEVEL, Quantity
from torchotfs.report.rows import Row


class Stopping:
    """Ends each method's trials at the one that brings its ``bler`` to ``min_errors``.

    Trials count in the order of their numbers, and those past that one are dropped. So neither
    the batch size nor the processes change which count.
    """

    def __init__(self, quantities: Sequence[Quantity], min_errors: int) -> None:
        watched = {q.method: i for i, q in enumerate(quantities) if q.metric == "bler"}
        self.methods, self.min_errors = [q.method for q in quantities], min_errors
        self._watched = [watched[method] for method in self.methods]
        self.reset()

    def reset(self) -> None:
        """Start again from no error."""
        self._errors = torch.zeros(len(self.methods), dtype=torch.float64)

    @property
    def running(self) -> set[str]:
        """The methods that need more trials."""
        counts = zip(self.methods, self._errors.tolist(), strict=True)
        return {method for method, errors in counts if errors < self.min_errors}

    def admit(self, numbers: Sequence[int], samples: Tensor, shared: bool = False) -> Tensor:
        """The samples of a step, with zeros for those that come too late.

        Args:
            numbers: Of this process's trials.
            samples: Their numerators and denominators, ``[trials, 2, quantities]``.
            shared: Whether there are other processes. Each then gets the samples of all.
        """
        order = torch.tensor(numbers, dtype=torch.int64, device=samples.device)
        if shared:
            order, samples = (torch.cat(gather_all_tensors(x)) for x in (order, samples))
        samples = samples[order.argsort()]
        errors = samples[:, 0, self._watched].cpu()
        in_time = self._errors + errors.cumsum(0) - errors < self.min_errors
        self._errors += (errors * in_time).sum(0)
        return samples * in_time.unsqueeze(1).to(samples.device)


def frame_error_rate(row: Row, min_errors: int | None) -> Row:
    """A share of lost frames with its exact interval: binomial, or negative binomial if stopped."""
    n, k = row.trials, round(row.value * row.trials)
    low = stats.beta.ppf(1 - LEVEL, k, n - k + 1) if k else 0.0
    # The last frame of a stopped count is an error by design, and is no sign of a higher rate.
    high = stats.beta.ppf(LEVEL, k + (k != min_errors), n - k) if k < n else 1.0
    return replace(row, low=float(low), high=float(high))


def bit_error_rate(frames: Row, wrong: Row | None) -> Row:
    """The share of ``frames`` in error, times the mean share of ``wrong`` bits in those.

    The second does not depend on when the count stopped, so their relative errors add in squares.
    With no wrong bit the limit is the frames' own, since a lost frame could lose every bit.
    """
    if wrong is None or not wrong.value:
        return replace(frames, metric="ber", value=0.0, low=0.0)
    value, spread = frames.value * wrong.value, (wrong.high - wrong.value) / wrong.value
    below = math.hypot(math.log(frames.value / frames.low), spread)
    # A count that has missed the rare deep fades shows too low a mean, and too little scatter.
    above = math.hypot(math.log(frames.high / frames.value), spread * (1 + spread))
    low, high = value * math.exp(-below), min(value * math.exp(above), frames.high)
    return replace(frames, metric="ber", value=value, low=low, high=high)
