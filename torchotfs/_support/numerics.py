"""Small numerical helpers that keep values and gradients finite."""

import functools
import math
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """Have ``torch.compile`` break its graph around ``function``, which then runs as written.

    ``torch.compiler.disable`` alone would load the compiler with the package, which takes seconds.
    """
    disabled: list[Callable[P, R]] = []

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not torch.compiler.is_compiling() and "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    # The compiler counts its attempts for each code object, and warns after eight.
    wrapper.__code__ = wrapper.__code__.replace()  # type: ignore[attr-defined]
    return wrapper


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run ``function`` with autocast off: half precision ruins phases, solves and LLRs.

    It is also ``uncompiled``: its windows and loops depend on the data.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*args, **kwargs)
        return function(*args, **kwargs)

    return uncompiled(wrapper)


def power(x: Tensor) -> Tensor:
    """Squared magnitude. Faster than ``abs() ** 2``, and smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def phasor(cycles: Tensor, dtype: torch.dtype = torch.complex128) -> Tensor:
    """``exp(j2π·cycles)``. Whole turns are removed before rounding to ``dtype``."""
    angle = (cycles - cycles.detach().round()).to(dtype.to_real()) * (2 * math.pi)
    return torch.complex(angle.cos(), angle.sin())


def sinc(x: Tensor) -> Tensor:
    """``sin(πx)/πx``, with derivatives that stay accurate around zero."""
    angle = math.pi * x
    # Below this the series is exact to rounding, and the quotient's derivative is not.
    small = angle.abs() < (5e-3 if x.dtype == torch.float64 else 0.15)
    safe = torch.where(small, 1.0, angle)
    square = angle.square()
    return torch.where(small, 1 + square * (square / 120 - 1 / 6), safe.sin() / safe)


def nonzero(x: Tensor) -> Tensor:
    """``x`` with its zeros replaced by one, to divide by."""
    return torch.where(x == 0, 1.0, x)


def indices(span: range, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """The members of ``span`` as a tensor."""
    return torch.arange(span.start, span.stop, span.step, device=device, dtype=dtype)


def in_chunks(
    function: Callable[..., tuple[Tensor, ...]], size: int, *inputs: tuple[Tensor, int]
) -> tuple[Tensor, ...]:
    """Apply ``function`` to ``size`` batch items at a time, so that its work stays in cache.

    Args:
        function: Takes and returns tensors with one batch dimension.
        size: Items per call.
        inputs: Each tensor, with the number of its trailing dimensions that are not batch.

    Returns:
        The outputs, with the inputs' broadcast batch shape in front.
    """
    batch = torch.broadcast_shapes(*(x.shape[: x.ndim - core] for x, core in inputs))
    pieces = []
    for x, core in inputs:
        item = x.shape[x.ndim - core :]
        pieces.append(x.expand((*batch, *item)).reshape(batch.numel(), *item).split(max(size, 1)))
    outputs = zip(*(function(*chunk) for chunk in zip(*pieces, strict=True)), strict=True)
    return tuple(torch.cat(parts).reshape((*batch, *parts[0].shape[1:])) for parts in outputs)


def fft_size(least: int) -> int:
    """The smallest length of at least ``least`` whose FFT is fast."""
    from scipy.fft import next_fast_len  # SciPy would double the cost of importing the package.

    return int(next_fast_len(least, real=True))


def cheapest_assignment(cost: Tensor) -> Tensor:
    """Distinct columns ``[B, R]``, one per row of ``cost`` ``[B, R, C]``, at the least total."""
    from scipy.optimize import linear_sum_assignment

    columns = [linear_sum_assignment(matrix)[1].tolist() for matrix in cost.detach().cpu().numpy()]
    return torch.tensor(columns, dtype=torch.int64, device=cost.device).reshape(cost.shape[:-1])


def identity_like(matrix: Tensor) -> Tensor:
    """The identity in the size, dtype and device of a square ``matrix`` ``[..., n, n]``."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
