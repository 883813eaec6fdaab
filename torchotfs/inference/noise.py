"""The variance of white noise, from samples that also hold a signal.

Each estimate needs some room that the signal leaves empty, and a signal can only raise it. So a
caller that cannot know which room is empty takes the least of several.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices

EDGE_MARGIN = 1.15
"""How far the top eigenvalue of a finite noise matrix may pass its asymptotic edge."""


def noise_from_eigenvalues(rows: Tensor, columns: Tensor) -> Tensor:
    """The variance ``[B]`` beside a signal of low rank.

    The largest eigenvalues are set aside one by one, until the rest lie within the edge of the
    Marchenko–Pastur law.

    Args:
        rows: ``[B, F, N]``.
        columns: How many of the N are used, ``[B]``. The others are zero.
    """
    values = torch.linalg.eigvalsh(rows @ rows.mH).flip(-1).clamp_min(0)
    removed = indices(range(rows.shape[1]), rows.device)
    height, width = rows.shape[1] - removed, (columns[:, None] - removed).clamp_min(1)
    variance = values.flip(-1).cumsum(-1).flip(-1) / (height * width)
    edge = variance * (height.sqrt() + width.sqrt()) ** 2 * EDGE_MARGIN
    return variance.gather(-1, (values <= edge).byte().argmax(-1, keepdim=True)).squeeze(-1)


def noise_from_shifts(rows: Tensor, columns: Tensor) -> Tensor:
    """The same beside a few tones in adjacent ``rows``, whose shifts have a low rank."""
    shifted = rows.unfold(1, max(rows.shape[1] // 2, 1), 1)
    return noise_from_eigenvalues(shifted.flatten(2), columns * shifted.shape[-1])


def noise_from_median(powers: Tensor, used: Tensor) -> Tensor:
    """The variance ``[...]`` beside a sparse signal: the median of the ``used`` ``powers``.

    Each of them, ``[..., N]``, is a mean over many samples. Without any used, it is zero.
    """
    return powers.masked_fill(~used, torch.nan).nanmedian(-1).values.nan_to_num()
