"""What is known of a channel, whoever has found it out."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchotfs._support.batched import Batched
from torchotfs.channel.taps import Taps

Mean = TypeVar("Mean", Taps, Tensor)


@dataclass(frozen=True)
class Knowledge(Batched, Generic[Mean]):
    """A channel ``h = mean + e``, seen in noise. ``Estimate`` and ``Belief`` are its public faces.

    Attributes:
        mean: Taps ``[..., K, L]``, or the gains of OFDM's subcarriers.
        error: The expected ``|e|²``, for taps summed over them. ``None`` if nobody states it.
        noise_var: Of one observation.
        exact: This is the true channel and noise, so nothing can improve on it.
    """

    mean: Mean
    error: Tensor | None
    noise_var: Tensor
    exact: bool = field(default=False, kw_only=True)

    @property
    def variance(self) -> Tensor:
        """``error``, with zero for none."""
        return torch.zeros_like(self.noise_var) if self.error is None else self.error
