"""Derivatives of the taps with respect to the paths' parameters, and their inner products."""

import math

import torch
from torch import Tensor

from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import DELAY, DOPPLER, RATE, gains, in_frames

# A derivative is a sum of terms, each a vector over frames times one of three shapes: the
# path's own, its slope in delay, or its slope in Doppler. The last two terms are the rate's.
SHAPE_OF_TERM = (0, 0, 1, 0, 2, 0, 2)
PARAMETER_OF_TERM = (0, DELAY, DELAY, DOPPLER, DOPPLER, RATE, RATE)


def terms(geometry: Geometry, theta: Tensor, phases: Tensor | None = None) -> Tensor:
    """Each term's vector over frames, ``[B, F, terms, P]``. Known ``phases`` save some time."""
    phases = in_frames(geometry, theta)[0] if phases is None else phases
    turns, stretch = (2j * math.pi * geometry.phase_slopes).split(1, -1), geometry.stretch
    weights = [turns[0], torch.ones_like(stretch), turns[1], stretch]
    if geometry.moving:
        weights += [turns[2], stretch * geometry.time]
    turned = phases * gains(theta).unsqueeze(1)
    scaled = torch.cat(weights, -1).unsqueeze(-1) * turned.unsqueeze(2)
    return torch.cat([phases.unsqueeze(2), scaled], 2)


def _mixing(geometry: Geometry, like: Tensor) -> Tensor:
    """``[D, terms]``: which terms add up to each parameter's derivative."""
    count = 2 * geometry.width - 3
    rows = [[float(p == row) for p in PARAMETER_OF_TERM[:count]] for row in range(geometry.width)]
    mixing = like.new_tensor(rows)
    mixing[1] = 1j * mixing[0]
    return mixing


def score(geometry: Geometry, vectors: Tensor, projections: Tensor) -> Tensor:
    """``Re(Jᴴr)`` ``[B, D·P]`` from the residual's ``projections`` ``[B, F, 3, P]``."""
    products = (vectors.conj() * projections[:, :, SHAPE_OF_TERM[: vectors.shape[2]]]).sum(1)
    return (_mixing(geometry, products).conj() @ products).real.flatten(1)


def information(
    geometry: Geometry,
    theta: Tensor,
    vectors: Tensor,
    frame_weight: Tensor | None = None,
    row_weight: Tensor | None = None,
) -> Tensor:
    """``Re(JᴴWJ)`` ``[B, ..., D·P, D·P]``, half the Fisher matrix, ordered by parameter, then path.

    The shapes are taken at the centre frame: nearby paths drift alike, so their overlap holds.

    Args:
        geometry: Of ``vectors``.
        theta: ``[B, P, D]``.
        vectors: From ``terms``, ``[B, ..., F, terms, P]``. The sum runs over F.
        frame_weight: Inverse noise variance ``[B, F]``.
        row_weight: A further factor for each delay tap, ``[B, K]``.
    """
    count, paths = vectors.shape[-2:]
    along_delay, along_doppler = geometry.profiles(theta[..., DELAY], theta[..., DOPPLER], True)
    shape = SHAPE_OF_TERM[:count]
    d = torch.cat([along_delay[int(kind == 1)] for kind in shape], 1)
    e = torch.cat([along_doppler[int(kind == 2)] for kind in shape], 1)
    shapes = ((d if row_weight is None else d * row_weight.unsqueeze(1)) @ d.mT) * (e @ e.mT)

    flat = vectors.flatten(-2)
    weighted = flat if frame_weight is None else flat * frame_weight.unsqueeze(-1)
    shapes = shapes.view(len(shapes), *[1] * (flat.ndim - 3), *shapes.shape[1:])
    gram = (flat.mH @ weighted) * shapes
    mixing = _mixing(geometry, gram)

    def mixed(by: Tensor, matrix: Tensor) -> Tensor:
        """From a row for each term and path to one for each parameter and path."""
        rows = by @ matrix.unflatten(-2, (count, paths)).flatten(-2)
        return rows.unflatten(-1, (paths, -1)).flatten(-3, -2)

    return mixed(mixing, mixed(mixing.conj(), gram).mT).real


def spread(geometry: Geometry, theta: Tensor, covariance: Tensor) -> Tensor:
    """How the parameters' ``covariance`` shows in each of the geometry's frames.

    Returns:
        ``[B, F, P, P]``, whose sum is the squared error of the taps to first order, and whose
        diagonal is each path's own part.
    """
    width, paths = geometry.width, theta.shape[1]
    vectors = terms(geometry, theta).unsqueeze(2)
    parts = [
        (information(geometry, theta, some) * covariance.unsqueeze(1))
        .unflatten(-1, (width, paths))
        .unflatten(-3, (width, paths))
        .sum((-4, -2))
        # A few frames at a time keep the matrices in cache.
        for some in vectors.split(max(2**18 // (len(theta) * (7 * paths) ** 2), 1), 1)
    ]
    return torch.cat(parts, 1)
