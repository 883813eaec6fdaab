"""Carries each delay tap on along the arms of an L, and joins the arms."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, in_chunks, nonzero, power, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues
from torchotfs.predict.arms import find_arms
from torchotfs.predict.autoregressive import unroll
from torchotfs.predict.extrapolation import Extrapolation, best_mix
from torchotfs.predict.few_taps import noise_in_few_taps
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import Observations
from torchotfs.predict.linear import NOISE_FLOOR

CHUNK = 2**21
"""Entries of the taps' moment matrices that are held at once."""


class ArmPosterior(NamedTuple):
    """The Gaussian posterior of G delay taps' last p frames on an arm, and how they go on.

    Attributes:
        companion: Moves the state on by one frame, ``[G, p, p]``.
        mean: The last p frames, ``[G, p, L]``.
        known: Their covariance, less that of their error, ``[G, p, p]``.
        variance: Of one frame's value, ``[G]``.
    """

    companion: Tensor
    mean: Tensor
    known: Tensor
    variance: Tensor


Follow = Callable[[Tensor, Tensor], ArmPosterior]
"""From series ``[G, n, L]`` and the variance of their noise ``[G, n]``."""


class TapModel:
    """A state for each delay tap and arm. ``Extrapolation`` joins the arms.

    Attributes:
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(self, seen: Observations, follow: Follow, name: str) -> None:
        seen = calibrated(seen)
        self._seen, self._follow, self._name = seen, follow, name
        self._arms = find_arms(seen.frames, name)
        self._values = seen.values.to(torch.complex128)
        rows, noise = self._values.detach().flatten(2), seen.noise_var
        if noise is None:
            taps, longest = (rows != 0).any(1).sum(-1), max(self._arms.present.values(), key=len)
            noise = noise_in_few_taps(noise_from_eigenvalues(rows, taps), rows, taps, longest)
            noise = noise[:, None].expand(rows.shape[:2])
        floor = NOISE_FLOOR * nonzero(power(rows).mean((1, 2)))
        self._noise = torch.maximum(noise.detach().double(), floor[:, None])
        self.noise_var = seen.unflatten(self._noise.to(seen.scale.dtype) * seen.scale[:, None] ** 2)
        self._states: dict[tuple[int, bool], ArmPosterior] = {}

    @uncompiled
    def predict(self, targets: checks.Frames) -> Taps:
        """The taps ``[..., T, K, L]`` in ``targets`` ``[T, 2]``."""
        return self._seen.as_taps(self._forecast(targets)[0])

    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict`` if the model is true, summed over taps, ``[..., T]``."""
        scale = self._seen.scale
        error = self._forecast(targets)[1].detach().to(scale.dtype)
        return self._seen.unflatten(error * scale[:, None] ** 2)

    @full_precision
    def _forecast(self, targets: checks.Frames) -> tuple[Tensor, Tensor]:
        targets = checks.as_frames("targets", targets, self._values.device)
        arms, offsets = self._arms, self._arms.locate(targets, self._name)
        rows, errors = self._values.flatten(2), []

        def along(axis: int, steps: Tensor) -> Tensor:
            frames, error = self._along(axis, steps)
            errors.append(error[:, torch.searchsorted(steps, arms.steps(offsets, axis)), None])
            return frames

        reached = Extrapolation(arms, offsets, along)
        both = reached.estimates(lambda arm, x: best_mix(x, rows[:, arm], self._noise[:, arm]))
        between = []
        if both:
            energy = power(rows).sum(-1, keepdim=True).mean(1, keepdim=True)
            summed = (errors[0] + errors[1])[:, reached.between].minimum(energy)
            between = [summed + power(both[0] - both[1]).sum(-1, keepdim=True) / 4]
        return reached.joined(both), reached.joined(between, errors).squeeze(-1)

    def _along(self, axis: int, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Frames ``[B, T, K·L]`` at ``steps`` past an arm's last, and their error ``[B, T]``."""
        batch, _, delays, copies = self._values.shape
        arm = self._arms.present[axis]
        places = steps + len(arm) - 1
        nearest = arm[places.clamp(0, len(arm) - 1)]
        values = self._values[:, nearest].flatten(2)
        error = self._noise[:, nearest] * delays * copies
        for back, distance in ((False, steps), (True, -places)):
            (beyond,) = (distance > 0).nonzero(as_tuple=True)
            if len(beyond):
                state = self._state(axis, arm, back)
                rows = unroll(state.companion, distance[beyond])
                mean = (rows @ state.mean).unflatten(0, (batch, delays)).transpose(1, 2)
                left = state.variance[:, None] - (rows @ state.known * rows.conj()).real.sum(-1)
                left = left.clamp_min(0).unflatten(0, (batch, delays)).sum(1) * copies
                values = values.index_copy(1, beyond, mean.flatten(2))
                error = error.index_copy(1, beyond, left)
        return values, error

    def _state(self, axis: int, arm: Tensor, back: bool) -> ArmPosterior:
        if (axis, back) not in self._states:
            arm = arm.flip(0) if back else arm
            series, noise = self._values[:, arm].transpose(1, 2), self._noise[:, None, arm]
            parts = in_chunks(self._follow, CHUNK // len(arm) ** 2, (series, 2), (noise, 1))
            self._states[axis, back] = ArmPosterior(*(part.flatten(0, 1) for part in parts))
        return self._states[axis, back]
