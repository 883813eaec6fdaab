"""Orthonormal bases in which most of a channel's series hold only noise."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero

LARGEST = 256
"""Rows of a covariance that is still worth its eigenvectors."""

LOCAL_BUDGET = 2**19
"""Entries of all the delays' own covariances."""

EDGE_MARGIN = 1.35
"""By which an eigenvalue must pass the largest that noise alone would give."""

NEIGHBOURS, POOLED = {1: 1.0, 2: 0.4}, 0.5
"""Weights in a delay's covariance: of the delays so many places away, and of the mean of all."""


def delay_basis(values: Tensor, noise: Tensor, real: bool) -> Tensor | None:
    """Columns ``[K, K]`` for ``values`` ``[K, A, F]``, or ``None`` if too few samples show them.

    The first span the signal, leakage and all. Within that span, and within the rest, each is as
    narrow in delay as it can be, so that it holds few clusters. ``real`` says that every path's
    taps are real but for one factor, which doubles the samples.
    """
    rows, count = values.flatten(1), len(values)
    if count > LARGEST or rows.shape[1] < 2 * count:
        return None
    covariance = rows @ rows.mH / rows.shape[1]
    energies, vectors = torch.linalg.eigh(covariance.real if real else covariance)
    edge = noise * (1 + (count / rows.shape[1] / (1 + real)) ** 0.5) ** 2
    signal = energies > EDGE_MARGIN * edge
    place = indices(range(count), values.device, noise.dtype).unsqueeze(-1)
    spans = vectors[:, signal], vectors[:, ~signal]
    narrow = [span @ torch.linalg.eigh(span.mH @ (place * span))[1] for span in spans]
    return torch.cat(narrow, 1).to(values.dtype)


def antenna_bases(values: Tensor) -> Tensor | None:
    """Columns ``[K or 1, A, A]`` for ``values`` ``[K, A, F]``, or ``None`` for too many antennas.

    A delay's basis comes mostly from its neighbours, which share its angles but not its noise.
    """
    delays, count, _ = values.shape
    if count > LARGEST:
        return None
    energy = torch.linalg.vector_norm(values, dim=(1, 2), keepdim=True)
    values = values / nonzero(energy).sqrt()
    if delays * count**2 > LOCAL_BUDGET:
        rows = values.transpose(0, 1).flatten(1)
        return torch.linalg.eigh(rows @ rows.mH)[1].unsqueeze(0)
    own = values @ values.mH
    near = (w * (own.roll(k, 0) + own.roll(-k, 0)) for k, w in NEIGHBOURS.items())
    return torch.linalg.eigh(sum(near, POOLED * own.mean(0)))[1]
