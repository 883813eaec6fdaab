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


def estimator_of(layout: Layout) -> tuple[Estimator | None, bool]:
    """What ``layout`` says should read its pilot, and whether it has named one of ours."""
    own, name = layout.estimator(), f"what {type(layout).__name__}.estimator returns"
    if not isinstance(own, str):
        return None if own is None else as_part(name, own), False
    if own not in ESTIMATORS:
        raise ValueError(f"{name} must be one of {list(ESTIMATORS)}, got {own!r}")
    return ESTIMATORS[own](layout), True


def shortcut(part: object, name: str) -> Callable[..., Any] | None:
    """The method ``name`` that ``part`` offers in place of a call, if it still stands for one.

    It does not once the call has hooks, or once a method that it would bypass is overridden.
    """
    author = next((kind for kind in type(part).__mro__ if name in vars(kind)), None)
    if author is None or any(getattr(part, x, 1) for x in ("_forward_hooks", "_forward_pre_hooks")):
        return None
    unchanged = all(
        x not in vars(part) and getattr(type(part), x, None) is getattr(author, x, None)
        for x in ("forward", "__call__", "cancel")
    )
    return getattr(part, name) if unchanged else None


def detects(equaliser: object) -> bool:
    """Whether it, or a module within it, decides on a constellation."""
    held = equaliser.modules() if isinstance(equaliser, nn.Module) else [equaliser]
    return any(hasattr(part, "qam") for part in held)


def rows_read(estimator: Any) -> range | None:
    """The delay bins of a frame that it reads, if it says so."""
    return estimator.rows if hasattr(estimator, "read_streams") else None


def path_limits(estimator: Any, estimate: Estimate) -> tuple[range, float]:
    """The delay bins and the largest Doppler, in bins, of the paths that it can see."""
    if hasattr(estimator, "read_streams"):
        return estimator.path_limits
    delay, doppler = estimate.taps.delay, estimate.taps.doppler
    return delay, max(-doppler[0], doppler[-1]) + 0.5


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


def check_for_streams(role: str, part: object, streams: int) -> None:
    """Refuse an estimator or equaliser that knows nothing of several antennas."""
    method = "read_streams" if role == "estimator" else "of_streams"
    if getattr(part, "streams", None) != streams and not shortcut(part, method):
        raise ValueError(
            f"the {role} {name_of(part)} cannot serve a MimoLink: one that handles "
            f"its shapes says so by an attribute streams = {streams}"
        )


def check_for_turbo(equaliser: object, iterations: int) -> None:
    """Refuse a detector in the turbo loop, where it would get the soft symbols' Gaussian error."""
    if iterations > 1 and detects(equaliser):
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
