"""Channel models beside the standards': the textbook's two, and a user's own."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.nn.functional import pad

from torchotfs._support import checks, draws
from torchotfs.channel.models.paths import Paths


@dataclass(frozen=True)
class Flat:
    """One path without delay or Doppler: of unit gain, or Rayleigh and new in each trial."""

    fading: bool
    max_delay = 0.0

    def draw_trials(self, seeds: draws.TrialSeeds, max_doppler: float) -> Paths:
        """A channel for each of ``seeds``."""
        gain = draws.normal(draws.fork(seeds, "channel"), (len(seeds), 1))
        return Paths(gain if self.fading else torch.ones_like(gain), [0.0], [0.0])  # type: ignore[arg-type]


@dataclass(frozen=True)
class UsersModel:
    """Anything with a ``max_delay``, and ``draw(batch, max_doppler, generator=)`` as a profile's.

    Each trial is drawn on its own, from a ``torch.Generator``, so that batching changes nothing.
    """

    model: Any

    def __post_init__(self) -> None:
        if not (hasattr(self.model, "draw") and hasattr(self.model, "max_delay")):
            raise ValueError(
                f"channel {type(self.model).__name__} needs a max_delay in seconds, and a method "
                "draw(batch, max_doppler, generator) that returns Paths"
            )

    @property
    def max_delay(self) -> float:
        """In seconds."""
        return checks.number("the channel's max_delay", self.model.max_delay, 0)

    def draw_trials(self, seeds: draws.TrialSeeds, max_doppler: float) -> Paths:
        """A channel for each of ``seeds``, padded to the most paths."""
        name, drawn = f"{type(self.model).__name__}.draw", []
        for seed in draws.integers(draws.fork(seeds, "channel"), [len(seeds)], 2**32).tolist():
            try:
                paths = self.model.draw(
                    1, max_doppler, generator=torch.Generator().manual_seed(seed)
                )
            except TypeError as error:
                raise ValueError(f"{name}(batch, max_doppler, generator): {error}") from error
            if checks.instance(f"what {name} returns", paths, Paths).batch_shape.numel() != 1:
                raise ValueError(f"{name} was asked for one channel, got {list(paths.batch_shape)}")
            drawn.append({key: x.flatten() for key, x in paths.arrays().items()})
        most = max(len(arrays["gain"]) for arrays in drawn)
        stacked: dict[str, Any] = {
            key: torch.stack([pad(arrays[key], (0, most - len(arrays[key]))) for arrays in drawn])
            for key in drawn[0]
        }
        return replace(paths, **stacked)
