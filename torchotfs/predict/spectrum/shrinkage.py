"""What a prediction gives up because its spectrum was fitted, and lies on a grid.

Of a target's energy E, the posterior explains K and leaves ``U = E − K``. A spectrum that was
fitted to the same estimates overstates K, and most where it claims to explain only a little. So
the posterior mean is scaled by ``g = K / (K + optimism·U)``, and its error is ``E − g²·K``. Where
U is small, that is ``(1 + 2·optimism)·U``.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero


def shrinkage(energy: Tensor, explained: Tensor, optimism: Tensor | float) -> Tensor:
    """The factor g."""
    return explained / nonzero(explained + optimism * (energy - explained).clamp_min(0))


def fade(distance: Tensor) -> Tensor:
    """1 up to a ``distance`` of 1, and 0 from 2 on.

    Evenly spaced atoms repeat themselves, so a prediction must fall silent long before that.
    """
    return (1 + torch.cos(math.pi * (distance - 1).clamp(0, 1))) / 2
