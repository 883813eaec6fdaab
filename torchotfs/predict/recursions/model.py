"""Carries each delay tap on along the arms of an L, and joins the arms."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import (
    full_precision,
    identity_like,
    in_chunks,
    nonzero,
    power,
    uncompiled,
)
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues
from torchotfs.predict.arms import find_arms
from torchotfs.predict.autoregressive import unroll
from torchotfs.predict.inputs import Observations
from torchotfs.predict.linear import NOISE_FLOOR

CHUNK = 2**21
"""Entries of the taps' moment matrices that are held at once."""


class State(NamedTuple):
    """What is known of G delay taps at the end of an arm.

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


Follow = Callable[[Tensor, Tensor], State]
"""From series ``[G, n, L]`` and the variance of their noise ``[G, n]``."""


class TapModel:
    """A state for each delay tap and arm.

    Frame (0, m) is a mix of the time arm's frames. The same mix of those frames, each taken n
    steps further, is frame (n, m). A target between the arms is the mean of this and its mirror.

    Attributes:
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(self, seen: Observations, follow: Follow, name: str) -> None:
        self._seen, self._follow, self._name = seen, follow, name
        self._arms = find_arms(seen.frames, name)
        self._values = seen.values.to(torch.complex128)
        rows, noise = self._values.detach().flatten(2), seen.noise_var
        if noise is None:
            noise = noise_from_eigenvalues(rows, (rows != 0).any(1).sum(-1))[:, None].expand(
                rows.shape[:2]
            )
        floor = NOISE_FLOOR * nonzero(power(rows).mean((1, 2)))
        self._noise = torch.maximum(noise.detach().double(), floor[:, None])
        self.noise_var = seen.unflatten(self._noise.to(seen.scale.dtype) * seen.scale[:, None] ** 2)
        self._states: dict[tuple[int, bool], State] = {}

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
        offsets = self._arms.locate(targets, self._name)
        arms = {axis: arm for axis, arm in enumerate(self._arms.members) if arm is not None}
        along = {axis: self._along(axis, arm, offsets[:, axis]) for axis, arm in arms.items()}
        if len(along) == 1:
            return next(iter(along.values()))
        values, error = (
            torch.where((offsets[:, 1] == 0).view(-1, *[1] * (time.ndim - 2)), time, frequency)
            for time, frequency in zip(along[0], along[1], strict=True)
        )
        (between,) = offsets.all(-1).nonzero(as_tuple=True)
        if not len(between):
            return values, error
        first, second = (
            self._moved(axis, arm, along[1 - axis][0][:, between], offsets[between, axis])
            for axis, arm in arms.items()
        )
        both = along[0][1][:, between] + along[1][1][:, between]
        energy = power(self._values).sum((2, 3)).mean(1, keepdim=True)
        both = torch.minimum(both, energy) + power(first - second).sum(-1) / 4
        return values.index_copy(1, between, (first + second) / 2), error.index_copy(
            1, between, both
        )

    def _moved(self, axis: int, arm: Tensor, frames: Tensor, steps: Tensor) -> Tensor:
        """``frames`` ``[B, T, K·L]`` of the other arm, each so many ``steps`` along this one."""
        rows = self._values[:, arm].flatten(2)
        gram, noise = rows @ rows.mH, self._noise[:, arm, None] * rows.shape[-1]
        mix = torch.linalg.solve(gram + noise * identity_like(gram), frames @ rows.mH, left=False)
        places, which = (steps[:, None] + self._arms.offsets[arm, axis]).unique(return_inverse=True)
        spread = mix.new_zeros(*mix.shape[:2], len(places)).scatter(-1, which.expand_as(mix), mix)
        return spread @ self._along(axis, arm, places)[0]

    def _along(self, axis: int, arm: Tensor, places: Tensor) -> tuple[Tensor, Tensor]:
        """Frames ``[B, T, K·L]`` at ``places`` from the corner, and their error ``[B, T]``."""
        batch, _, delays, copies = self._values.shape
        places = places - self._arms.offsets[arm[0], axis]
        nearest = arm[places.clamp(0, len(arm) - 1)]
        values = self._values[:, nearest].flatten(2)
        error = self._noise[:, nearest] * delays * copies
        for back, steps in ((False, places - len(arm) + 1), (True, -places)):
            (beyond,) = (steps > 0).nonzero(as_tuple=True)
            if len(beyond):
                state = self._state(axis, arm, back)
                rows = unroll(state.companion, steps[beyond])
                mean = (rows @ state.mean).unflatten(0, (batch, delays)).transpose(1, 2)
                left = state.variance[:, None] - (rows @ state.known * rows.conj()).real.sum(-1)
                left = left.clamp_min(0).unflatten(0, (batch, delays)).sum(1) * copies
                values = values.index_copy(1, beyond, mean.flatten(2))
                error = error.index_copy(1, beyond, left)
        return values, error

    def _state(self, axis: int, arm: Tensor, back: bool) -> State:
        if (axis, back) not in self._states:
            arm = arm.flip(0) if back else arm
            series, noise = self._values[:, arm].transpose(1, 2), self._noise[:, None, arm]
            parts = in_chunks(self._follow, CHUNK // len(arm) ** 2, (series, 2), (noise, 1))
            self._states[axis, back] = State(*(part.flatten(0, 1) for part in parts))
        return self._states[axis, back]
