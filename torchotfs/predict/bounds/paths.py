"""The Cramér–Rao bound of the path model, and the training frames that make it least."""

import math

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, nonzero, phasor, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import as_window
from torchotfs.predict.bounds.signatures import regular_inverse, relative_weights
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.paths.atoms import among_present, from_paths, gains, present
from torchotfs.predict.paths.information import information, spread, terms
from torchotfs.predict.pulse_table import profile
from torchotfs.waveform.grid import Grid, refuse_learning

SEARCH_SNR = 100.0
"""While a path is searched for, those not yet found disturb it, so no SNR counts as higher."""

MAX_SIDELOBE_GRID = 160
"""Points per axis and side on which sidelobes are looked for: enough for frames 80 apart."""


def _checked(grid: Grid, paths: Paths) -> Paths:
    refuse_learning(checks.instance("grid", grid, Grid), "path_bound")
    return checks.instance("paths", paths, Paths, "Paths")


def _parameters(
    grid: Grid, paths: Paths, frames: Tensor, delay: range | None, doppler: range | None
) -> tuple[Geometry, Tensor]:
    """The geometry, and the parameters ``[B, P, D]``."""
    whole = EffectiveChannel(grid)(paths, frames[:1])
    window = (
        as_window("delay", delay or whole.delay),
        as_window("doppler", doppler or whole.doppler),
    )
    carrier = (paths.carrier_frequency or math.inf) if paths.moving else None
    geometry = Geometry.around(grid, *window, frames, carrier)
    theta = from_paths(geometry, paths)
    return geometry, theta.reshape(-1, *theta.shape[-2:])


def _vectors(geometry: Geometry, theta: Tensor) -> Tensor:
    return terms(geometry, theta) * present(theta)[:, None, None]


@full_precision
def path_bound(
    grid: Grid,
    paths: Paths,
    frames: checks.Frames,
    targets: checks.Frames,
    noise_var: float | Tensor,
    delay: range | None = None,
    doppler: range | None = None,
) -> Tensor:
    """Least squared error, summed over taps, of any unbiased prediction: real ``[..., T]``.

    Each path's gain, delay and Doppler are unknown, and for moving paths its Doppler rate too.
    It is differentiable. Like every such bound it is local: it knows nothing of aliases, and it
    grows past the channel's own energy where prediction is hopeless. A moving path's slight
    drift among the taps is left out of it, which changes it by hundredths of a dB.

    Args:
        grid: Frame size and pulse.
        paths: The true channel, ``[..., P]``.
        frames: The training frames ``[F, 2]``, any set of them.
        targets: ``[T, 2]``.
        noise_var: Of the error on each estimated tap, broadcast to ``[..., F]``.
        delay: The delay taps that are estimated. By default, all that hold energy.
        doppler: The same for Doppler.
    """
    device = _checked(grid, paths).gain.device
    frames = checks.as_frames("frames", frames, device)
    targets = checks.as_frames("targets", targets, device)
    noise = checks.as_variance("noise_var", noise_var, paths.gain).double()
    batch = *paths.batch_shape, len(frames)
    checks.no_spare_axes("noise_var", noise.shape, batch)
    shape = checks.broadcast(noise_var=noise.shape, **{"paths and frames": batch})
    geometry, theta = _parameters(grid, paths, frames, delay, doppler)
    theta = theta.view(*paths.batch_shape, *theta.shape[1:]).expand(*shape[:-1], -1, -1)
    theta = theta.reshape(-1, *theta.shape[-2:])
    level, weight = relative_weights(noise.expand(shape).reshape(-1, len(frames)))
    fisher = 2 * information(geometry, theta, _vectors(geometry, theta), weight)
    covariance = among_present(regular_inverse(fisher), theta)
    error = spread(widened(geometry, targets), theta, covariance).sum((-2, -1)) * level
    error = error * (level > 0)
    return error.reshape(*shape[:-1], -1).to(paths.gain.dtype.to_real())


@full_precision
@torch.no_grad()
def best_training_frames(
    grid: Grid,
    paths: Paths,
    candidates: checks.Frames,
    targets: checks.Frames,
    count: int,
    noise_var: float,
) -> Tensor:
    """The ``count`` of the ``candidates`` from which ``PathFit`` best predicts ``targets``.

    Frames are added one by one, and then exchanged while that helps. The cost is the mean of
    ``path_bound``, which alone would put every frame at an extreme, plus the risk of taking a
    sidelobe for a path.

    Args:
        grid: Frame size and pulse.
        paths: Typical channels ``[..., P]``, such as some dozens drawn from a profile.
        candidates: The frames that could carry a pilot, ``[C, 2]``.
        targets: The region to predict, ``[T, 2]``.
        count: How many to pick.
        noise_var: Of the error on each estimated tap.

    Returns:
        int64 ``[count, 2]``, sorted.
    """
    device = _checked(grid, paths).gain.device
    choices: Tensor = checks.as_frames("candidates", candidates, device).unique(dim=0)
    count = checks.whole("count", count, 1, len(choices))
    noise_var = checks.positive("noise_var", noise_var)
    geometry, theta = _parameters(grid, paths, choices, None, None)
    each = 2 / noise_var * information(geometry, theta, _vectors(geometry, theta).unsqueeze(2))
    far = geometry.seen_in(checks.as_frames("targets", targets, device))
    wanted = information(far, theta, _vectors(far, theta)).unsqueeze(1) / len(far.frames)
    strength, (patterns, envelope) = power(gains(theta)), _patterns(geometry)

    def costs(kept: list[int]) -> Tensor:
        """Of adding each candidate to the ``kept`` ones."""
        covariance = regular_inverse(each + each[:, kept].sum(1, keepdim=True))
        bound = (covariance * wanted).sum((-2, -1))
        sidelobe = _highest_sidelobe(
            (patterns + patterns[kept].sum(0)).abs() * envelope / (len(kept) + 1)
        )
        snr = (strength * (len(kept) + 1) / noise_var).clamp_max(SEARCH_SNR)
        margin = snr.unsqueeze(1) * (1 - sidelobe[:, None])
        chance = 2 * torch.special.ndtr(-margin.clamp_min(0).sqrt())
        risk = (chance * 2 * strength.unsqueeze(1)).sum(-1)
        # The logarithm ranks even those sets that cannot predict at all, and hardly bends the rest.
        energy = nonzero(strength.sum(-1, keepdim=True))
        total = (energy * ((bound + risk) / energy).log1p()).mean(0)
        return total.index_fill(0, choices.new_tensor(kept), torch.inf)

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int(costs(chosen).argmin()))
    for _ in range(3):
        before = set(chosen)
        for _ in range(count):
            chosen = [*chosen[1:], int(costs(chosen[1:]).argmin())]
        if set(chosen) == before:
            break
    return choices[sorted(chosen)]


def _patterns(geometry: Geometry) -> tuple[Tensor, Tensor]:
    """Each frame's phase ``[C, G, G']`` as a path shifts, and the taps' overlap ``[G, G']``."""
    slopes, pulse, axes = geometry.phase_slopes[:, :2], geometry.grid.pulse, []
    for extent in (slopes.amax(0) - slopes.amin(0)).tolist():
        count = min(math.ceil(2 * extent), MAX_SIDELOBE_GRID)
        axes.append(
            indices(range(-count, count + 1), slopes.device, slopes.dtype) / max(2 * count, 1)
        )
    t, v = axes
    envelope = profile(pulse.delay, range(1), t) * profile(pulse.doppler, range(1), v).T
    patterns = phasor(slopes[:, :1] * t, torch.complex64).unsqueeze(-1)
    return patterns * phasor(slopes[:, 1:] * v, torch.complex64).unsqueeze(-2), envelope.float()


def _highest_sidelobe(height: Tensor) -> Tensor:
    """The highest local maximum ``[C]`` of ``height`` ``[C, G, G']``, besides the central one."""
    peaks = height * (height >= torch.nn.functional.max_pool2d(height, 3, 1, 1))
    peaks[:, height.shape[1] // 2, height.shape[2] // 2] = 0
    return peaks.amax((1, 2))
