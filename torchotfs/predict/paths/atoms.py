"""A path's taps as a product of three vectors: over frames, over delay and over Doppler.

Once the common twist ``exp(jπkl/MN)`` is removed, that product is exact up to the pulse's
slight change with a shift of k/MN. All inner products then split into small ones.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import phasor, power
from torchotfs.channel.models.paths import Paths
from torchotfs.predict.geometry import Geometry

DELAY, DOPPLER, RATE = 2, 3, 4
"""Columns of a path's parameters ``[..., P, D]``, after the real and imaginary part of its gain.

Delay and Doppler are in bins, and the Doppler rate in bins per T. Only moving paths have it.
"""


def in_frames(geometry: Geometry, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """How each frame sees the paths ``theta`` ``[B, P, D]``.

    Returns:
        Phase factors, delays and Dopplers, each ``[B, F, P]``. Still paths have the same
        delay and Doppler in all frames, and that dimension has length 1.
    """
    cycles = geometry.phase_slopes @ theta[..., DELAY:].mT
    t, v = theta[:, None, :, DELAY], theta[:, None, :, DOPPLER]
    if geometry.carrier_frequency is not None:
        change, product = theta[:, None, :, RATE] * geometry.time, t * v
        relative_band = geometry.grid.bandwidth / geometry.carrier_frequency
        t = t - (v + change / 2) * geometry.time * relative_band
        v = (v + change) * geometry.stretch
        cycles = cycles - (t * v - product) / (2 * geometry.grid.size)
    return phasor(cycles), t, v


def to_paths(geometry: Geometry, theta: Tensor) -> Paths:
    """Parameters as physical paths at frame (0, 0), in complex128."""
    grid, (t, v) = geometry.grid, theta[..., DELAY:RATE].unbind(-1)
    gain = gains(theta) * phasor(_common_cycles(geometry, t, v))
    rate = theta[..., RATE] / grid.duration**2 if geometry.moving else None
    paths = Paths(gain, t / grid.bandwidth, v / grid.duration, rate, geometry.carrier_frequency)
    return paths.later(-geometry.centre[0] * grid.frame_duration)


def from_paths(geometry: Geometry, paths: Paths) -> Tensor:
    """The inverse of ``to_paths``."""
    grid = geometry.grid
    paths = paths.to(torch.complex128).later(geometry.centre[0] * grid.frame_duration)
    t, v = paths.in_bins(grid)
    gain = paths.gain * phasor(-_common_cycles(geometry, t, v))
    rate = torch.zeros_like(t) if paths.doppler_rate is None else paths.doppler_rate
    return torch.stack([gain.real, gain.imag, t, v, rate * grid.duration**2][: geometry.width], -1)


def _common_cycles(geometry: Geometry, t: Tensor, v: Tensor) -> Tensor:
    return t * (
        geometry.centre[1] * geometry.grid.pulse.delay.expansion + v / (2 * geometry.grid.size)
    )


def gains(theta: Tensor) -> Tensor:
    """The complex gains ``[..., P]``."""
    return torch.complex(theta[..., 0], theta[..., 1])


def present(theta: Tensor) -> Tensor:
    """Which places hold a path, ``[..., P]``."""
    return power(gains(theta)) > 0


def free_parameters(theta: Tensor) -> Tensor:
    """The same for each parameter, ``[B, D·P]``, in the order of a curvature or covariance."""
    return present(theta).repeat(1, theta.shape[-1])


def among_present(matrix: Tensor, theta: Tensor) -> Tensor:
    """``matrix`` ``[B, D·P, D·P]`` with zeros in the rows and columns of absent paths."""
    free = free_parameters(theta)
    return matrix.where(free[:, :, None] & free[:, None], 0)


def per_frame_product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` over ``[B, F, ...]``: one product per item if ``right`` has one frame."""
    if right.shape[1] > 1:
        return left @ right.to(left.dtype)
    return (left.flatten(1, 2) @ right[:, 0].to(left.dtype)).unflatten(1, left.shape[1:3])
