"""Input checks. Each message names the argument, what came and what was expected."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from types import UnionType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")

Frames: TypeAlias = Tensor | Sequence[Sequence[int]]
"""Frame indices ``(n, m)``, integer ``[count, 2]``."""


def as_tensor(name: str, value: Any, device: torch.device | str = "cpu") -> Tensor:
    """A tensor as it is, or anything array-like as a tensor on ``device`` at full precision."""
    if isinstance(value, Tensor):
        return value
    try:
        return torch.as_tensor(np.array(value), device=device)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, got {value!r:.60}") from error
    except RuntimeError as error:  # NumPy cannot take tensors that carry gradients.
        raise ValueError(f"{name} must be one tensor: join its parts with torch.stack") from error


def instance(name: str, value: T, kind: type | UnionType, expected: str = "") -> T:
    """``value``, if it is of ``kind``, which a message calls ``expected`` or by its name."""
    if not isinstance(value, kind):
        came = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ValueError(f"{name} must be {expected or f'a {kind.__name__}'}, got {came}")  # type: ignore[union-attr]
    return value


def finite(name: str, value: Tensor) -> Tensor:
    """``value``, if it holds neither NaN nor infinity."""
    data = value.detach()
    # A sum is many times cheaper than isfinite, which then only tells overflow from NaN.
    if not torch.isfinite(data.sum()) and not torch.isfinite(data).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return value


def not_empty(name: str, value: Tensor) -> Tensor:
    """``value``, if it has at least one entry."""
    if not value.numel():
        raise ValueError(f"{name} must not be empty, got shape {list(value.shape)}")
    return value


def as_complex(name: str, value: Any) -> Tensor:
    """``value`` as a finite complex tensor: complex128 from double precision, else complex64."""
    tensor = as_tensor(name, value)
    double = tensor.dtype in (torch.float64, torch.complex128)
    return finite(name, tensor.to(torch.complex128 if double else torch.complex64))


def as_real(name: str, value: Any, device: torch.device | str = "cpu") -> Tensor:
    """``value`` as a finite floating-point tensor."""
    tensor = as_tensor(name, value, device)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    return finite(name, tensor if tensor.is_floating_point() else tensor.double())


def as_variance(name: str, value: float | Tensor, like: Tensor) -> Tensor:
    """A finite, non-negative ``value``, in the real dtype and on the device of ``like``."""
    tensor = as_real(name, value, like.device)
    if (tensor < 0).any():
        raise ValueError(f"{name} must not be negative, got {float(tensor.detach().min()):g}")
    return tensor.to(like.device, like.dtype.to_real())


def as_frames(name: str, value: Frames, device: torch.device | str = "cpu") -> Tensor:
    """Frame indices as int64 ``[count, 2]`` on ``device``."""
    tensor = as_tensor(name, value)
    if tensor.ndim != 2 or tensor.shape[1] != 2 or not len(tensor):
        raise ValueError(
            f"{name} must have shape [count, 2], a row (n, m) per frame, got {list(tensor.shape)}"
        )
    if tensor.is_complex() or (finite(name, tensor) != tensor.long()).any():
        raise ValueError(f"{name} must hold whole numbers (n, m), got {tensor.tolist()!r:.60}")
    return tensor.to(device, torch.int64)


def trailing_shape(name: str, value: Tensor, shape: Sequence[int], meaning: str) -> Tensor:
    """``value``, if its last dimensions are ``shape``."""
    if tuple(value.shape[-len(shape) :]) != tuple(shape):
        sizes = ", ".join(map(str, shape))
        raise ValueError(
            f"{name} must have shape [..., {sizes}] ({meaning}), got {list(value.shape)}"
        )
    return value


def broadcast(**shapes: Sequence[int]) -> torch.Size:
    """The shape to which all the named shapes broadcast."""
    try:
        return torch.Size(np.broadcast_shapes(*map(tuple, shapes.values())))
    except ValueError:
        listed = " and ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the shapes of {listed} do not broadcast") from None


def per_frame_axis(name: str, shape: Sequence[int], batch: Sequence[int]) -> None:
    """Refuse the shape ``[B]`` beside a ``batch`` ``[B, F]``: it would pair all with all."""
    if 0 < len(shape) < len(batch) and shape[-1] not in (1, batch[-1]):
        raise ValueError(
            f"{name} must have the batch shape [..., F] beside {list(batch)}, got "
            f"{list(shape)}; is the axis of frames missing?"
        )


def no_spare_axes(name: str, shape: Sequence[int], batch: Sequence[int]) -> None:
    """Refuse the shape ``[*batch, 1, …]`` where ``batch`` is due: it would pair all with all."""
    spare = tuple(shape[len(batch) :])
    if set(spare) == {1} and tuple(shape) == (*batch, *spare) and math.prod(batch) > 1:
        raise ValueError(
            f"{name} of shape {list(shape)} would pair every item with every other; squeeze it"
        )


def plain(value: Any) -> Any:
    """The number in an array or tensor that holds just one, and anything else as it is."""
    single = isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1
    return value.item() if single else value


def needs_gradient(value: Any) -> bool:
    """Whether ``value`` is a tensor that asks for a gradient."""
    return isinstance(value, Tensor) and value.requires_grad


def constant(name: str, value: T) -> T:
    """``value``, unless it asks for a gradient, which its user would drop."""
    if needs_gradient(value) and torch.is_grad_enabled():
        raise ValueError(f"{name} cannot carry a gradient; pass a number, or detach the tensor")
    return value


def learnable(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> Any:
    """As ``number``, but a tensor that asks for a gradient stays itself, to follow an optimiser."""
    checked = number(name, plain(value), least, most)
    return value if needs_gradient(value) else checked


def present_value(name: str, value: Any, least: float, most: float) -> Any:
    """A ``learnable`` as it now is: a float, or a float64 scalar while gradients flow."""
    if not isinstance(value, Tensor):
        return value
    checked = number(name, plain(value), least, most)
    flows = value.requires_grad and torch.is_grad_enabled()
    return value.reshape(()).to("cpu", torch.float64, copy=True) if flows else checked


def whole(name: str, value: int, least: int = 1, most: float = math.inf) -> int:
    """``value``, if it is an integer from ``least`` to ``most``."""
    value = plain(value)
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {bounds}, got {value!r}")
    return int(value)


def number(name: str, value: float, least: float = -math.inf, most: float = math.inf) -> float:
    """``value``, if it is a finite number from ``least`` to ``most`` that asks for no gradient."""
    value = plain(constant(name, value))
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {bounds}, got {value:g}")
    return float(value)


def positive(name: str, value: float) -> float:
    """``value``, if it is a finite number above zero."""
    if (value := number(name, value)) <= 0:
        raise ValueError(f"{name} must be above zero, got {value:g}")
    return value


def set_fields(frozen: object, **values: Any) -> None:
    """Store checked ``values`` in a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)
