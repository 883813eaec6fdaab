"""Channel state through any predictor of taps."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.notices import tell
from torchotfs._support.numerics import full_precision, indices
from torchotfs.channel.measured.faults import told_faults
from torchotfs.channel.measured.resampling import on_even_steps
from torchotfs.channel.models.continuation import continued, span_of, used_subcarriers
from torchotfs.channel.models.responses import Response, as_items, places_of
from torchotfs.channel.taps import Taps
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.fits.spectrum import SpectrumFit
from torchotfs.predict.forecast import Forecast
from torchotfs.predict.learned.series import SeriesPredictor
from torchotfs.predict.linear import ArmPredictor
from torchotfs.predict.reach import tell_of_faded_state
from torchotfs.predict.recursions.burg import Burg
from torchotfs.predict.recursions.kalman import Kalman
from torchotfs.predict.screening import already_screened
from torchotfs.predict.spectrum.series.item import MOST_FRAMES
from torchotfs.waveform.grid import MAX_FRAME, l_shape

PAST = 256
"""Snapshots that are read by default. A fit costs their cube, and no real channel holds so long."""

MOST_PAST = 1024
"""Snapshots that such a fit can afford. ESPRIT then takes over 2 GB."""

LONGEST_ARM = 64
"""Shifts of the band from which other subcarriers are predicted."""


def needs_pulse(predictor: nn.Module) -> bool:
    """Whether it, or a part of it, models the taps of one pulse and so cannot serve a response."""
    return any(getattr(part, "needs_pulse", False) for part in predictor.modules())


def affordable(predictor: nn.Module, past: int, snapshots: int) -> int:
    """The ``past`` to look at, of so many ``snapshots``. It warns if fewer are read than that."""
    for part in predictor.modules():
        name, most = type(part).__name__, past
        if isinstance(part, SpectrumFit):
            most = MOST_FRAMES
        elif isinstance(part, ESPRIT | ArmPredictor | Burg | Kalman | SeriesPredictor):
            most = max(MOST_PAST, 2 * (getattr(part, "order", None) or 0))
        if min(past, snapshots) > most:
            tell("past", f"past: {name} reads only the latest {most} snapshots, not {past}")
            past = max(most, min(past, PAST))  # More still help to find the faults.
    return past


@full_precision
def predict_response(
    predictor: nn.Module,
    response: Response,
    ahead: Sequence[int] | Tensor,
    subcarriers: Sequence[int] | Tensor | None = None,
    past: int = PAST,
) -> Tensor:
    """Predict channel state.

    The predictor gets each snapshot as a frame of taps ``[K, A]``, by delay and antenna, and no
    ``noise_var``. For other subcarriers it also gets shifts of the band as frames in frequency.
    One that has ``continue_response``, as ``SpectrumFit`` does, gets the response itself.

    Missed snapshots, outliers and constant subcarriers are found and left out, each kind with one
    warning. Gaps and uneven ``timestamps`` are interpolated onto even steps. A prediction that
    fades to nothing, as beyond the predictor's reach in time or frequency, draws a warning too.

    Args:
        predictor: Any that needs no pulse.
        response: ``[..., A, S, C]``. The antennas of an item are predicted together.
        ahead: T numbers of steps past the last snapshot.
        subcarriers: Which to predict, counted like the response's own. They may lie outside its
            band. By default its own. Null subcarriers stay zero.
        past: Only so many of the latest snapshots are read. ``SpectrumFit`` reads at most 64, and
            the other built-in fits 1,024. Any ``past`` but the default warns if it is cut.

    Returns:
        Complex ``[..., A, T, C]``, or ``[T, C]`` for a response of two dimensions.

    Example:
        >>> from torchotfs import AR
        >>> tone = torch.exp(0.3j * torch.arange(20.0))[:, None].expand(20, 4)
        >>> predict_response(AR(), Response(tone), ahead=[1, 2]).angle()[:, 0].round(decimals=2)
        tensor([-0.2800,  0.0200])
    """
    checks.instance("predictor", predictor, nn.Module, "a module such as AR()")
    values = checks.instance("response", response, Response, "a Response").values
    if needs_pulse(predictor):
        raise ValueError(
            f"{type(predictor).__name__} needs the pulse of a grid, which a response does not "
            "have; use a predictor such as AR"
        )
    steps = _whole_numbers("ahead", ahead, 1 if subcarriers is None else 0, values.device)
    if checks.whole("past", past) != PAST:
        past = affordable(predictor, past, response.num_steps)
    count, first = values.shape[-1], max(response.num_steps - past, 0)
    wanted = range(count) if subcarriers is None else subcarriers
    wanted = _whole_numbers("subcarriers", wanted, -MAX_FRAME, values.device)

    seen, places = as_items(response)[:, :, first:], places_of(response)
    places = None if places is None else places[first:]
    faults = told_faults(seen, places, first)
    serve = _directly if hasattr(predictor, "continue_response") else _by_taps
    if places is not None and serve is _by_taps:
        name = type(predictor).__name__
        tell("uneven", f"{name} needs even steps, so the snapshots are interpolated onto them")
    future = seen.new_zeros(*seen.shape[:2], len(steps), len(wanted))
    with already_screened():
        for items, alike, late in _alike(seen * ~faults.constant, faults.lost, places, past):
            future = future.index_copy(0, items, serve(predictor, alike, steps + late, wanted))
    tell_of_faded_state(future, seen * ~(faults.constant | faults.lost), steps, wanted)
    return future.view(*response.batch_shape, len(steps), len(wanted))


def _alike(
    seen: Tensor, lost: Tensor, places: Tensor | None, past: int
) -> Iterator[tuple[Tensor, Tensor, int]]:
    """The items that can be predicted together, since they share their null subcarriers and steps.

    Each group comes with its mended snapshots, and the steps that are lost after the last of those.
    """
    groups, used = defaultdict(list), (seen != 0).any(2).any(1).tolist()
    faulty = lost.flatten(1).any(1).tolist()
    for item, values in enumerate(seen):
        late = 0
        if faulty[item] or places is not None:
            values, late = _even(values, lost[item], places)
        groups[*used[item], min(values.shape[1], past), late].append((item, values[:, -past:]))
    for (*_, late), members in groups.items():
        items, values = zip(*members, strict=True)
        yield torch.tensor(items, device=seen.device), torch.stack(values), late


def _even(values: Tensor, lost: Tensor, places: Tensor | None) -> tuple[Tensor, int]:
    """``[A, S, C]`` from its first snapshot that is not lost to its last, and the steps after."""
    there = ((values != 0) & ~lost).any(-1).any(0).nonzero().flatten().tolist() or [0]
    kept = slice(there[0], there[-1] + 1)
    late = values.shape[1] - kept.stop if places is None else float(places[-1] - places[there[-1]])
    if places is not None:  # The steps keep to the last snapshot's, lost or not.
        places = places[kept] - places[-1] + round(late)
    return on_even_steps(values[:, kept], lost[:, kept], places), round(late)


def _directly(predictor: Any, seen: Tensor, steps: Tensor, wanted: Tensor) -> Tensor:
    """From ``[..., A, S, C]`` to ``[..., A, T, W]``. The predictor gets the band without guards."""
    used, count = used_subcarriers(seen), seen.shape[-1]
    band = span_of(used)
    items = seen.reshape(-1, *seen.shape[-3:])[..., band]
    future = predictor.continue_response(items, steps, wanted - band.start)
    live = (wanted < 0) | (wanted >= count) | used[wanted.clamp(0, count - 1)]
    return future.reshape(*seen.shape[:-2], len(steps), len(wanted)) * live


def _by_taps(predictor: nn.Module, seen: Tensor, steps: Tensor, wanted: Tensor) -> Tensor:
    """The same for a predictor that knows only taps."""
    used, count = used_subcarriers(seen), seen.shape[-1]
    band, within = span_of(used), (wanted >= 0) & (wanted < count)
    future = seen.new_zeros(*seen.shape[:-2], len(steps), len(wanted))
    if within.any():
        own = _in_time(predictor, seen[..., band], steps) * used[band]
        own = nn.functional.pad(own, (band.start, count - band.stop))
        future[..., within] = own[..., wanted[within]]
    if not within.all():
        filled = continued(
            seen[..., band].reshape(-1, seen.shape[-2], len(used[band])), used[band], 0
        )
        filled = filled.reshape(*seen.shape[:-1], -1)
        future[..., ~within] = _beyond(predictor, filled, steps, wanted[~within] - band.start)
    return future


def _whole_numbers(
    name: str, value: Sequence[int] | Tensor, least: int, device: torch.device
) -> Tensor:
    numbers = checks.as_tensor(name, value)
    if numbers.ndim != 1 or not len(numbers):
        raise ValueError(f"{name} must be a list of whole numbers, got {value!r:.60}")
    checked = [checks.whole(f"each of {name}", x, least, MAX_FRAME) for x in numbers.tolist()]
    return torch.tensor(checked, device=device)


def _in_time(predictor: nn.Module, seen: Tensor, steps: Tensor) -> Tensor:
    """From ``[..., A, S, C]`` to ``[..., A, T, C]``."""
    targets = torch.stack([steps, torch.zeros_like(steps)], -1)
    return _through(predictor, seen, l_shape(seen.shape[-2] - 1, 0), targets)


def _beyond(predictor: nn.Module, seen: Tensor, steps: Tensor, wanted: Tensor) -> Tensor:
    """The same for subcarriers outside the band.

    Frame (0, m) is a window of the last snapshot, m subcarriers from the top. A subcarrier is
    read off the nearest shift of that window which holds it.
    """
    snapshots, count = seen.shape[-2:]
    if count < 3:
        raise ValueError(f"other subcarriers can be predicted from three or more, got {count}")
    arm = min(count // 2, LONGEST_ARM)
    width = count - arm
    shifted = seen[..., -1, :].unfold(-1, width, 1)[..., :-1, :].flip(-2)
    frames = torch.cat([seen[..., arm:], shifted], -2)
    above = wanted >= count
    targets = torch.cartesian_prod(steps, torch.where(above, wanted - count + 1, wanted - arm))
    windows = _through(predictor, frames, l_shape(snapshots - 1, arm), targets)
    windows = windows.unflatten(-2, (len(steps), -1))
    return windows[..., indices(range(len(wanted)), seen.device), above * (width - 1)]


def _through(predictor: nn.Module, seen: Tensor, frames: Tensor, targets: Tensor) -> Tensor:
    """Frames ``[..., A, F, C]`` to ``[..., A, T, C]``, by way of their delay taps."""
    antennas, _, count = seen.shape[-3:]
    early = count // 4
    values = torch.fft.ifft(seen, norm="ortho").roll(early, -1).movedim(-3, -1)
    window = range(-early, count - early), range(antennas)
    taps, _ = Forecast(predictor, Taps(values, *window), frames, None)(targets)
    values = taps.on(*window).values.to(seen.dtype).movedim(-1, -3)
    return torch.fft.fft(values.roll(-early, -1), norm="ortho")
