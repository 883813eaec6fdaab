"""A metric over two variables, in colour."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from torchotfs.report.plot_settings import Plot, shown
from torchotfs.report.rows import Row
from torchotfs.report.styles import STAR

LABEL = {"facecolor": "white", "pad": 1, "linewidth": 0}

LIGHT = 1.5
"""Red, green and blue together, above which a cell is light."""

ROOM = 0.15
"""The share of a panel that must be free around the label of a contour."""

FEW_CELLS = 6
"""Along a logarithmic axis. So few get their values written in, since contours would be guesses."""


def heat_map(axis: Axes, plot: Plot, rows: list[Row], stars: list[Row], scale: list[float]) -> None:
    """Draw ``rows`` in the colours that span ``scale``, and mark the ``stars``."""
    assert plot.y is not None
    if any(isinstance(row.labels[name], str) for row in rows + stars for name in (plot.x, plot.y)):
        raise ValueError(f"figure {plot.name}: a heat map needs numbers as {plot.x} and {plot.y}")
    x, y = (sorted({float(row.labels[name]) for row in rows}) for name in (plot.x, plot.y))
    cells = np.full((len(y), len(x)), np.nan)
    for row in rows:
        cells[y.index(float(row.labels[plot.y])), x.index(float(row.labels[plot.x]))] = row.value
    x, y = [shown(plot.x, value) for value in x], [shown(plot.y, value) for value in y]
    log_x, log_y = "x" in plot.log and x[0] > 0, "y" in plot.log and y[0] > 0
    # Where a gain changes sign, the colour says who wins.
    signed = rows[0].metric.startswith("gain") and min(scale) < 0 < max(scale)
    most = max(map(abs, scale))
    norm = Normalize(-most, most) if signed else Normalize(min(scale), max(scale))
    edges = _edges(x, log_x), _edges(y, log_y)
    axis.pcolormesh(*edges, cells, cmap="RdBu" if signed else "cividis", norm=norm)
    for log, values, letter in (log_x, x, "x"), (log_y, y, "y"):
        along = getattr(axis, f"{letter}axis")
        if log:
            axis.set(**{f"{letter}scale": "log"})
            along.set_major_formatter("{x:g}")
        if log and len(values) <= 2 * FEW_CELLS:
            along.set_ticks(values)
            along.set_ticks([], minor=True)
    places: list[Any] = [[shown(n, star.labels[n]) for n in (plot.x, plot.y)] for star in stars]
    if (log_x or log_y) and max(cells.shape) <= FEW_CELLS:
        _write_cells(axis, x, y, cells)
    elif min(cells.shape) > 1 and np.isfinite(cells).all():
        _contours(axis, x, y, cells, places)
    for star, place in zip(stars, places, strict=True):
        axis.plot(*place, clip_on=False, **STAR)
        side = -1.2 if place[1] > np.mean(y) else 1.2
        axis.annotate(
            f"{star.value:g}".replace("-", "−"),
            place,
            (0, 9 * side),
            textcoords="offset points",
            ha="center" if place[0] < np.mean(x) else "right",
            va="center",
            fontsize=7,
            bbox=LABEL,
        )


def _contours(
    axis: Axes, x: list[float], y: list[float], cells: np.ndarray, stars: list[Any]
) -> None:
    """Labelled lines, light on dark cells and dark on light ones."""
    mesh = axis.collections[0]
    levels = [
        z
        for z in MaxNLocator(5, steps=[1, 2, 5]).tick_values(cells.min(), cells.max())
        if z > cells.min()
    ]
    if levels := [z for z in levels if z < cells.max()]:
        light = mesh.to_rgba(np.array(levels))[:, :3].sum(1) > LIGHT
        shades = np.where(light, "black", "white").tolist()
        lines = axis.contour(x, y, cells, levels, colors=shades, linewidths=0.6, linestyles="-")
        share = axis.transData + axis.transAxes.inverted()
        taken, spots = [share.transform(star) for star in stars], []
        for path in lines.get_paths():
            # Each label goes where its line is farthest from the edges, stars and other labels.
            vertices = np.asarray(path.vertices)
            at = share.transform(vertices)
            room = [2 * np.minimum(at, 1 - at).min(1), *(np.hypot(*(at - x).T) for x in taken)]
            if len(at) and (least := np.min(room, 0)).max() > ROOM:
                taken.append(at[least.argmax()])
                spots.append(vertices[least.argmax()])
        if spots:
            axis.clabel(lines, fontsize=7, manual=spots)


def _edges(centres: list[float], log: bool) -> np.ndarray:
    """Of the cells, halfway between their centres as the axis shows them."""
    at = np.log(centres) if log else np.array(centres)
    half = np.diff(at) / 2 if len(at) > 1 else np.array([0.5])
    edges = np.concatenate([at[:1] - half[0], at[:-1] + half, at[-1:] + half[-1]])
    return np.exp(edges) if log else edges


def _write_cells(axis: Axes, x: list[float], y: list[float], cells: np.ndarray) -> None:
    for i, j in np.argwhere(np.isfinite(cells)):
        text = f"{cells[i, j]:.{1 if abs(cells[i, j]) >= 3 else 2}f}".replace("-", "−")
        axis.text(x[j], y[i], text, ha="center", va="center", fontsize=7, bbox=LABEL)
