"""Pictures of taps, channels, frames and symbols, on an axis of the caller's."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import power
from torchotfs.channel.models import spectra
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.responses import Response, mended
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.report.rows import FLOOR_DB
from torchotfs.waveform.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PathCollection

COLOUR_MAP = "cividis"

MANY_SYMBOLS = 256
"""More than a constellation has: a cloud, which is drawn in small dots."""


def plot_taps(
    axis: "Axes",
    taps: Taps,
    grid: Grid | None = None,
    *,
    range_db: float = 45.0,
    peak_db: float | None = None,
) -> "ScalarMappable":
    """Draw the power of taps in dB over delay and Doppler, with a colour bar.

    Args:
        axis: Matplotlib's, to draw on.
        taps: ``[..., K, L]``. The power is averaged over the leading dimensions.
        grid: With it the axes are in µs and kHz, and without it in taps.
        range_db: From the top of the colour bar to its foot.
        peak_db: The top of the colour bar, to give several pictures one scale. By default, the
            strongest tap.

    Returns:
        The image, whose ``get_clim()`` gives the foot and the top.

    Example:
        >>> from matplotlib.figure import Figure
        >>> taps = Taps(torch.ones(3, 1), delay=range(3), doppler=range(1))
        >>> plot_taps(Figure().subplots(), taps).get_clim()
        (-45.0, 0.0)
    """
    _check_axis(axis)
    level = _decibels(_mean_power(as_taps("taps", taps).values)).T
    steps, names = (1.0, 1.0), ("Delay tap", "Doppler tap")
    if grid is not None:
        checks.instance("grid", grid, Grid)
        steps, names = (1e6 / grid.bandwidth, 1e-3 / grid.duration), ("Delay (µs)", "Doppler (kHz)")
    first = taps.delay.start * steps[0], taps.doppler.start * steps[1]
    image = _image(axis, level, first, steps, names, _scale(level, range_db, peak_db))
    axis.locator_params(integer=grid is None)
    return image


def plot_spectrum(
    axis: "Axes",
    source: Response | Paths | Tensor,
    *,
    range_db: float = 60.0,
) -> "ScalarMappable":
    """Draw power over delay and Doppler, in dB from its peak, with a colour bar.

    Args:
        axis: Matplotlib's, to draw on.
        source: A ``Response``, whose spectrum is taken; ``Paths``, each of which is a dot; or a
            frame ``[..., M, N]``. The power of a response or a frame is averaged over the leading
            dimensions.
        range_db: From the top of the colour bar to its foot.

    Returns:
        The image, or the dots.
    """
    _check_axis(axis)
    scale = _scale(torch.zeros(()), range_db, None)
    if isinstance(source, Response):
        return _response(axis, source, scale)
    if isinstance(source, Paths):
        return _paths(axis, source, scale)
    if isinstance(source, Taps):
        raise ValueError("source must be a Response, Paths or a frame; plot_taps draws Taps")
    frame = checks.not_empty("source", checks.as_complex("source", source))
    if frame.ndim < 2:
        raise ValueError(f"source must be a frame [..., M, N], got shape {list(frame.shape)}")
    level = _from_peak(_mean_power(frame)).T
    image = _image(axis, level, (0, 0), (1, 1), ("Delay bin", "Doppler bin"), scale)
    axis.locator_params(integer=True)
    return image


def plot_constellation(
    axis: "Axes", symbols: Tensor, reference: Tensor | None = None, **style: Any
) -> "PathCollection":
    """Draw symbols in the complex plane.

    Args:
        axis: Matplotlib's, to draw on.
        symbols: Complex, of any shape.
        reference: Symbols to mark with a cross, such as those that were sent.
        style: Arguments of Matplotlib's ``scatter``, such as ``color`` or ``label``.

    Returns:
        The dots of ``symbols``.
    """
    _check_axis(axis)
    points = _in_plane("symbols", symbols)
    crosses = None if reference is None else _in_plane("reference", reference).unique(dim=0)
    cloud = len(points) > MANY_SYMBOLS
    usual: dict[str, Any] = {"s": 2 if cloud else 14, "rasterized": cloud}
    usual |= {} if style.keys() & {"lw", "linewidth"} else {"linewidths": 0 if cloud else 1}
    dots = axis.scatter(points[:, 0], points[:, 1], **usual | style)
    if crosses is not None:
        axis.scatter(crosses[:, 0], crosses[:, 1], s=16, color="black", marker="+", linewidths=0.7)
    axis.set(xlabel="In-phase", ylabel="Quadrature")
    axis.set_aspect("equal", adjustable="datalim")
    return dots


def _response(axis: "Axes", response: Response, scale: dict[str, Any]) -> "ScalarMappable":
    values = mended(response).values.detach()
    spectrum = spectra.delay_doppler_spectrum(values.to("cpu", torch.complex128))
    (rows, columns), total = spectrum.shape, spectrum.sum().clamp_min(1e-300)
    first = round(float(spectra.first_delay(spectrum.sum(0, keepdim=True) / total)) * columns)
    level = _from_peak(spectrum.roll((rows // 2, -first), (0, 1)))
    period = 1e6 / response.subcarrier_spacing if response.subcarrier_spacing else 1
    steps = period / columns, 1 / (response.step or 1) / rows
    names = (
        "Delay (µs)" if response.subcarrier_spacing else "Delay (cycles per subcarrier)",
        "Doppler (Hz)" if response.step else "Doppler (cycles per snapshot)",
    )
    return _image(axis, level, (first * steps[0], -(rows // 2) * steps[1]), steps, names, scale)


def _paths(axis: "Axes", paths: Paths, scale: dict[str, Any]) -> "ScalarMappable":
    strength, delay, doppler = (
        x.detach().flatten().cpu().double() for x in (power(paths.gain), paths.delay, paths.doppler)
    )
    # The strongest are drawn last, on top. A gain of zero only pads.
    order = strength.argsort()[int((strength == 0).sum()) :]
    place = 1e6 * delay[order].numpy(), doppler[order].numpy()
    level = _from_peak(strength)[order].numpy()
    dots = axis.scatter(*place, c=level, s=30, edgecolors="black", linewidths=0.4, **scale)
    axis.set(xlabel="Delay (µs)", ylabel="Doppler (Hz)")
    axis.figure.colorbar(dots, ax=axis, label="Power (dB)")
    return dots


def _image(
    axis: "Axes",
    level: Tensor,
    first: tuple[float, float],
    steps: tuple[float, float],
    names: tuple[str, str],
    scale: dict[str, Any],
) -> "ScalarMappable":
    """Draw ``level`` ``[Doppler, delay]``, whose lower left cell is centred on ``first``."""
    left, foot = (start - step / 2 for start, step in zip(first, steps, strict=True))
    corners = left, left + level.shape[1] * steps[0], foot, foot + level.shape[0] * steps[1]
    image = axis.imshow(level.numpy(), aspect="auto", origin="lower", extent=corners, **scale)
    axis.set(xlabel=names[0], ylabel=names[1])
    axis.figure.colorbar(image, ax=axis, label="Power (dB)")
    return image


def _check_axis(axis: "Axes") -> None:
    from matplotlib.axes import Axes

    checks.instance("axis", axis, Axes, "one Matplotlib axis, as from plt.subplots()")


def _scale(level: Tensor, range_db: float, peak_db: float | None) -> dict[str, Any]:
    top = float(level.max()) if peak_db is None else checks.number("peak_db", peak_db)
    return {"cmap": COLOUR_MAP, "vmin": top - checks.positive("range_db", range_db), "vmax": top}


def _mean_power(values: Tensor) -> Tensor:
    return (
        power(values.detach().to("cpu", torch.complex128)).reshape(-1, *values.shape[-2:]).mean(0)
    )


def _decibels(strength: Tensor) -> Tensor:
    return (10 * strength.log10()).clamp_min(FLOOR_DB)


def _from_peak(strength: Tensor) -> Tensor:
    return _decibels(strength / strength.max().clamp_min(1e-300))


def _in_plane(name: str, symbols: Tensor) -> Tensor:
    values = checks.not_empty(name, checks.as_complex(name, symbols)).detach().cpu().flatten()
    return torch.stack([values.real, values.imag], -1)
