"""Small numerical helpers that keep values and gradients finite."""

import functools
import math
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run ``function`` with autocast off: half precision ruins phases, solves and LLRs."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return wrapper(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper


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
