"""The calls that estimators and equalisers answer, and the checks on what they return."""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.taps import Taps
from torchotfs.receiver.estimation.bounded import SpanEstimator
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.receiver.estimation.pilot import PilotEstimator
from torchotfs.waveform.layouts.base import Layout, sent_pilot

Estimator: TypeAlias = Callable[[Tensor], Estimate]
"""``estimator(y)``, for received frames ``[..., M, N]``."""

Equaliser: TypeAlias = Callable[[Tensor, Taps, Tensor, range], tuple[Tensor, Tensor]]
"""``equaliser(y, taps, noise_var, guard)``, as ``LMMSE``. The variance may be ``[..., M, N]``."""

ESTIMATORS: dict[str, Callable[[Any], Estimator]] = {"pilot": PilotEstimator, "span": SpanEstimator}
"""Those that a layout may name. Each is built from the layout."""


def name_of(part: object) -> str:
    """A function's own name, or else its class's."""
    return getattr(part, "__qualname__", type(part).__name__)


def as_part(role: str, part: Any) -> Any:
    """``part``, if it can be called on frames."""
    if isinstance(part, type) or not callable(part):
        came = f"the class {part.__name__}" if isinstance(part, type) else f"{part!r:.60}"
        raise ValueError(f"{role} must be a module or a function, got {came}")
    return part


def behaves_as(part: object, kind: type, *methods: str) -> bool:
    """Whether calling ``part`` runs just ``kind``'s code, so that a short cut gives the same."""
    if (
        not isinstance(part, kind)
        or vars(part)["_forward_hooks"]
        or vars(part)["_forward_pre_hooks"]
    ):
        return False
    return all(
        name not in vars(part) and getattr(type(part), name) is getattr(kind, name)
        for name in ("forward", "__call__", *methods)
    )


def check_fit(role: str, part: object, layout: Layout) -> None:
    """Refuse a part whose own ``grid`` or ``layout`` shows that it was built for other frames."""
    own: Any = getattr(part, "layout", None)
    if own is layout:
        return
    grid = getattr(own, "grid", getattr(part, "grid", None))
    if isinstance(grid, type(layout.grid)) and grid != layout.grid:
        raise ValueError(f"the {role} {name_of(part)} was built for another grid than the link's")
    if hasattr(own, "pilot") and not torch.allclose(sent_pilot(own), sent_pilot(layout)):
        raise ValueError(f"the {role} {name_of(part)} was built for another pilot than the link's")


def check_for_rounds(equaliser: object, iterations: int) -> None:
    """Refuse a detector in rounds, where it would be given the soft symbols' Gaussian error."""
    held = equaliser.modules() if isinstance(equaliser, nn.Module) else [equaliser]
    knows = any(hasattr(part, "qam") for part in held)
    if iterations > 1 and knows:
        raise ValueError(
            f"the equaliser {name_of(equaliser)} decides on a constellation, so it cannot serve "
            f"in {iterations} iterations, where the decoder does: use a linear one, or 1"
        )


def checked_estimate(estimator: Estimator, y: Tensor, batch: tuple[int, ...]) -> Estimate:
    """``estimator(y)``, if that is an ``Estimate`` of the batch shape ``batch``."""
    name = f"what the estimator {name_of(estimator)} returns"
    estimate = checks.instance(name, estimator(y), Estimate, "an Estimate")
    if estimate.taps.batch_shape != batch:
        raise ValueError(
            f"{name} must have the batch shape {list(batch)}, got {list(estimate.taps.batch_shape)}"
        )
    taps, denoised = (x.to(y.device, y.dtype) for x in (estimate.taps, estimate.denoised))
    return Estimate(taps, estimate.tap_var, denoised, estimate.error, estimate.noise_var)


def checked_symbols(equaliser: Equaliser, result: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """An equaliser's ``result``: symbols as ``like``, and a variance for each frame or bin."""
    name, shape = f"the equaliser {name_of(equaliser)}", like.shape
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError(f"{name} must return (symbols, error_var), got {type(result).__name__}")
    symbols = checks.as_complex(f"the symbols of {name}", result[0]).to(like)
    if symbols.shape != shape:
        raise ValueError(
            f"the symbols of {name} must have shape {list(shape)}, got {list(symbols.shape)}"
        )
    variance = checks.as_variance(f"the error_var of {name}", result[1], symbols)
    if variance.shape == shape[:-2] or variance.numel() == 1:
        return symbols, variance.reshape(*variance.shape[: len(shape) - 2], 1, 1).expand(
            *shape[:-2], 1, 1
        )
    fits = variance.ndim == len(shape) and all(
        size in (1, full) for size, full in zip(variance.shape, shape, strict=True)
    )
    if not fits:
        raise ValueError(
            f"the error_var of {name} must have shape {[*shape[:-2], 1, 1]} or {list(shape)}, "
            f"got {list(variance.shape)}"
        )
    return symbols, variance.expand((*shape[:-2], 1, 1) if variance.shape[-2:] == (1, 1) else shape)
