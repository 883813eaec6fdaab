"""Taps and noise renewed from soft symbols, at the cost of a convolution and a correlation."""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import received
from torchotfs.receiver.estimation.data_aided import correlate
from torchotfs.receiver.estimation.span import OVERFIT, Span
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.zak import to_samples

READ_MARGIN = 5
"""Bins past the paths that are correlated. The tails beyond follow from the span."""

TOLERANCE = 0.25
"""Share by which the power of what the soft symbols miss may differ from what they state."""

LEAST_NOISE = 0.01
"""Share of the residual that counts as noise, however much the soft symbols seem to miss."""


def renew(
    span: Span, y: Tensor, x: Tensor, taps: Taps, start: Knowledge[Taps] | None
) -> tuple[Taps, Tensor]:
    """Better taps ``[B, R, T, K, L]``, and the squared error ``[B]`` of one pair's.

    Args:
        span: Where paths may lie.
        y: Received, ``[B, R, M, N]``.
        x: Pilots and soft symbols ``[B, T, M, N]``. Their error must not follow the noise.
        taps: The best so far. Cancelling with them keeps the taps from disturbing each other.
        start: Taps and error known from elsewhere, as from a prediction. A frame corrects
            those, or starts afresh, whichever has the smaller error.
    """
    grid, window, pairs = span.grid, span.within(READ_MARGIN), taps.batch_shape[1:]
    rest = y - received(grid, taps.on(*span.window), x)
    taps, energy = taps.on(*window), nonzero(power(x).sum((-2, -1)))
    match = correlate(grid, to_samples(x).unsqueeze(1), to_samples(rest).unsqueeze(2), *window)
    noisy = (taps.values + match / energy[:, None, :, None, None]).flatten(1, 2)
    tap_var = power(rest).mean((1, 2, 3)) * energy.reciprocal().mean(-1)
    found = span.shrink(taps.with_values(noisy), tap_var)
    fresh, error = found.mean, found.variance
    if start is not None:
        known = start.mean.with_values(start.mean.values.flatten(1, 2))
        change = span.shrink(taps.with_values(noisy - known.on(*window).values), tap_var)
        corrected = known.on(*span.window) + change.mean
        # Stein's estimate of each one's error, but for a term that they share.
        risks = [
            power(noisy - fit.on(*window).values).sum((-2, -1)).mean(-1) + 2 * own
            for fit, own in ((corrected, change.variance), (fresh, error))
        ]
        better = risks[0] < risks[1]
        fresh = fresh.with_values(corrected.values.where(better[:, None, None, None], fresh.values))
        error = change.variance.maximum(error / 2).where(better, error)
        fresh, error = _weighed(known, start.variance, fresh, error)
    return fresh.with_values(fresh.values.unflatten(1, pairs)), error


def _weighed(old: Taps, claimed: Tensor, new: Taps, error: Tensor) -> tuple[Taps, Tensor]:
    """Both by their errors, so that poor soft symbols cannot spoil a good start."""
    step, error = new - old.on(new.delay, new.doppler), OVERFIT * error
    # A step far longer than its own error refutes what the start had claimed.
    before = claimed.maximum(step.energy().mean(-1) - 2 * error)
    weight = before / nonzero(before + error)
    return new - step.with_values(step.values * (1 - weight)[:, None, None, None]), weight * error


def renew_noise(noise_var: Tensor, residual: Tensor, missed: Tensor) -> Tensor:
    """``noise_var``, moved as far as a ``residual`` power demands, of which some is ``missed``."""
    shown, slack = residual - missed, TOLERANCE * missed
    return torch.clamp(noise_var, shown - slack, shown + slack).maximum(LEAST_NOISE * residual)
