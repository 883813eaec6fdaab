"""Predictors that continue each strong tap's series of values on its own."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues, noise_from_median
from torchotfs.predict.arms import find_arms
from torchotfs.predict.extrapolation import Extrapolation, best_mix
from torchotfs.predict.few_taps import noise_in_few_taps
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import observe

HINTS = 5
"""Numbers that tell a network what normalising took from a series, and its noise."""

NOISE_FLOOR = 1e-5
"""Least noise that is assumed, over the taps' mean power. Below it a network gains nothing."""

MARGIN = 2.0
"""Standard deviations by which a tap's power must exceed the noise for it to be continued."""

BORROWED = 4.0
"""The SNR below which a tap takes its rotation from its delay's taps more than from itself."""

LATEST = 4
"""Values whose mean sets a series' phase and level."""

MAX_STEPS = 1024


class SeriesPredictor(nn.Module):
    """Turns an L of frames into normalised series, which a subclass continues.

    The second axis of the taps, antennas or Doppler, is turned to its principal directions. Taps
    that do not stand out of the noise are predicted as zero. Neither choice carries a gradient.
    A target off both arms is reached by ``Extrapolation``, from the continued arms.

    Args:
        context: Most frames of an arm that are read. Of a longer arm, the latest are.
        horizon: Steps that are predicted. Over as many again, the last fades to zero.
    """

    def __init__(self, context: int, horizon: int) -> None:
        super().__init__()
        self.context = checks.whole("context", context, 2, MAX_STEPS)
        self.horizon = checks.whole("horizon", horizon, most=MAX_STEPS)

    def _continue(self, past: Tensor, hints: Tensor, steps: int) -> Tensor:
        """From complex ``[N, A]``, the oldest first, and ``[N, HINTS]`` to ``[N, steps]``."""
        raise NotImplementedError

    @full_precision
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., F, K, L]`` of one or two arms to ``[..., T, K, L]``."""
        seen, name = observe(estimates, frames, noise_var), type(self).__name__
        seen = seen if self.training else calibrated(seen)
        arms = find_arms(seen.frames, name)
        offsets = arms.locate(checks.as_frames("targets", targets, seen.frames.device), name)
        basis = _principal_directions(seen.values.detach())
        values = seen.values @ basis[:, None]
        if seen.noise_var is None:
            noise = _noise(values.detach(), max(arms.present.values(), key=len))
        else:
            noise = seen.noise_var.mean(-1)
        noise = noise.maximum(NOISE_FLOOR * nonzero(power(values).mean((1, 2, 3))))

        def along(axis: int, steps: Tensor) -> Tensor:
            return self._along(values[:, arms.present[axis]], noise, steps)

        rows, reached = values.flatten(2), Extrapolation(arms, offsets, along, corner_axis=1)
        both = reached.estimates(lambda arm, x: best_mix(x, rows[:, arm], noise[:, None]))
        # An arm says nothing of a target that lies beyond its own horizon.
        alive = [x[:, reached.between].any(-1, keepdim=True) for x in reached.projected]
        total = reached.joined([x * alive[axis] for axis, x in enumerate(both)])
        return seen.as_taps(total.unflatten(-1, values.shape[2:]) @ basis.mH[:, None])

    def _along(self, arm: Tensor, noise: Tensor, steps: Tensor) -> Tensor:
        """Frames ``[B, S, K·L]`` at ``steps`` past the last of ``arm`` ``[B, A, K, L]``."""
        length, reach = arm.shape[1], 2 * self.horizon
        after = int((steps * (steps <= reach)).max())
        back = 1 - length - steps
        before = max(int((back * (back <= reach)).max()), 0)
        zeros = torch.zeros_like(arm[:, :1])
        parts = [zeros, arm, zeros]
        if after > 0:
            parts.insert(2, self._future(arm, noise, after))
        if before:  # A fading tap looks the same backwards and conjugated.
            parts.insert(1, self._future(arm.flip(1).conj(), noise, before).flip(1).conj())
        table = torch.cat(parts, 1).flatten(2)
        return table[:, (steps + length + before).clamp(0, table.shape[1] - 1)]

    def _future(self, arm: Tensor, noise: Tensor, steps: int) -> Tensor:
        """The ``steps`` frames ``[B, steps, K, L]`` that follow ``arm``."""
        series = arm[:, -self.context :].movedim(1, -1)
        length, level = series.shape[-1], power(series).mean(-1)
        noise = noise[:, None, None].expand_as(level)
        strong = level > noise * (1 + MARGIN / length**0.5)
        future = series.new_zeros(*level.shape, steps)
        if not strong.any():
            return future.movedim(-1, 1)

        lagged = (series[..., 1:] * series[..., :-1].conj()).mean(-1)
        signal = ((level - noise) * strong).sum(-1, keepdim=True)
        shared = ((lagged * strong).sum(-1, keepdim=True) / nonzero(signal)).expand_as(lagged)
        series, level, noise, lagged, shared = (
            x[strong].unsqueeze(-1) for x in (series, level, noise, lagged, shared)
        )
        time = indices(range(1 - length, steps + 1), arm.device)
        rotation = _angle(lagged + BORROWED * noise * shared) * time
        still = series.squeeze(-1) * _turn(-rotation[:, :length])
        latest = still[:, -LATEST:].mean(-1, keepdim=True)
        phase, centre = _angle(latest), latest.abs()
        past = still * _turn(-phase) - centre
        spread = (power(past).mean(-1, keepdim=True) + noise).sqrt()
        share, coherence = noise / spread.square(), lagged.abs() / level
        hints = (
            share.log() / 4 + 0.5,
            share.sqrt(),
            (centre / spread).asinh() - 1,
            2 * coherence - 1,
            (1.003 - shared.abs().clamp_max(1)).log() / 3 + 1,
        )
        known = self._continue(past / spread, torch.cat(hints, -1), min(steps, self.horizon))
        known = centre + spread * known.to(past.dtype)
        step = time[length:]
        fade = ((2 * self.horizon + 1 - step) / (self.horizon + 1)).clamp_max(1)
        known = known[:, step.clamp_max(self.horizon) - 1] * fade
        return future.index_put((strong,), known * _turn(phase + rotation[:, length:])).movedim(
            -1, 1
        )


def _angle(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1, x).angle()


def _turn(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def _principal_directions(values: Tensor) -> Tensor:
    """The unitary ``[B, L, L]`` that gathers the power of ``[B, F, K, L]`` in few columns."""
    rows = values.flatten(1, 2).to(torch.complex128)
    return torch.linalg.eigh(rows.mH @ rows)[1].to(values.dtype)


def _noise(values: Tensor, arm: Tensor) -> Tensor:
    """Of a tap, ``[B]``. Fast fading inflates one estimate, and a full window the other."""
    rows = values.flatten(2).to(torch.complex128)
    level = power(rows).mean(1)
    used = level > 1e-12 * level.amax(-1, keepdim=True)
    taps = used.sum(-1)
    noise = noise_from_eigenvalues(rows, taps).minimum(noise_from_median(level, used))
    return noise_in_few_taps(noise, rows, taps, arm).to(values.dtype.to_real())
