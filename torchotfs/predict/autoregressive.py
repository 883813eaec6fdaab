"""The autoregressive baseline."""

import math

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices
from torchotfs.predict.linear import ArmPredictor


class AR(ArmPredictor):
    """Prony's method: one least-squares recursion per arm, shared across taps.

    The recursion is fitted forwards and backwards, and roots outside the unit circle are moved
    onto it, so that no prediction grows without bound.

    Args:
        order: Past frames in the recursion. By default three quarters of the arm: the spare
            order averages the noise.
    """

    def __init__(self, order: int | None = None) -> None:
        super().__init__()
        self.order = None if order is None else checks.whole("order", order)

    def _weights(self, gram: Tensor, noise: Tensor, steps: Tensor) -> Tensor:
        length = gram.shape[-1]
        order = self.order or max(3 * length // 4, 1)
        if order >= length:
            raise ValueError(f"AR of order {order} needs more frames on an arm, got {length}")
        companion = companion_of(_stabilised(_coefficients(gram, noise, order)))
        identity = torch.eye(length, dtype=gram.dtype, device=gram.device)

        # Run backwards, a recursion on unit-modulus tones is its own conjugate mirror.
        before = steps <= -length
        ahead = unroll(companion, torch.where(before, 1 - length - steps, steps).clamp_min(0))
        ahead = torch.nn.functional.pad(ahead, (length - order, 0))
        ahead = torch.where(before[:, None], ahead.conj().flip(-1), ahead)
        observed = identity[(steps + length - 1).clamp(0, length - 1)]
        return torch.where((before | (steps > 0))[:, None], ahead, observed)


def _coefficients(gram: Tensor, noise: Tensor, order: int) -> Tensor:
    """Weights ``[B, order]`` that give a frame from those before it, the oldest first."""
    windows = gram.unfold(1, order + 1, 1).unfold(2, order + 1, 1)
    moments = windows.diagonal(dim1=1, dim2=2).mean(-1)
    moments = (moments + moments.conj().flip(-2, -1)) / 2
    identity = torch.eye(order, dtype=gram.dtype, device=gram.device)
    past = moments[:, :-1, :-1] + 1e-2 * noise[:, None, None] * identity
    return torch.linalg.solve(past, moments[:, -1:, :-1], left=False).squeeze(1)


def companion_of(coefficients: Tensor) -> Tensor:
    """The matrix that moves the last ``order`` frames on by one."""
    order = coefficients.shape[-1]
    shift = torch.eye(order, dtype=coefficients.dtype, device=coefficients.device)[1:]
    return torch.cat([shift.expand(len(coefficients), -1, -1), coefficients.unsqueeze(1)], 1)


def _stabilised(coefficients: Tensor) -> Tensor:
    radius = torch.linalg.eigvals(companion_of(coefficients.detach())).abs().amax(-1)
    (unstable,) = (radius > 1).nonzero(as_tuple=True)
    if not len(unstable):
        return coefficients
    roots = torch.linalg.eigvals(companion_of(coefficients[unstable]))
    roots = roots / roots.abs().clamp_min(1)
    size = coefficients.shape[-1] + 1
    circle = torch.exp(2j * math.pi / size * indices(range(size), roots.device, radius.dtype))
    polynomial = torch.fft.fft((circle[:, None] - roots[:, None]).prod(-1), norm="forward")
    return coefficients.index_put([unstable], -polynomial[:, :-1])


def unroll(companion: Tensor, steps: Tensor) -> Tensor:
    """The last row ``[B, S, order]`` of ``companion`` to each power in ``steps``, by squaring."""
    rows = companion.new_zeros(len(companion), len(steps), companion.shape[-1])
    rows[..., -1] = 1
    for bit in range(int(steps.max()).bit_length()):
        rows = torch.where((steps >> bit & 1).bool()[:, None], rows @ companion, rows)
        companion = companion @ companion
    return rows
