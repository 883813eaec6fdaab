"""A metric over two variables, in colour."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from torchotfs.report.plot_settings import Plot, shown
from torchotfs.report.rows import Row

STAR: dict[str, Any] = {"markersize": 10, "markerfacecolor": "white"}
LABEL = {"facecolor": "white", "pad": 1, "linewidth": 0}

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
    mesh = axis.pcolormesh(*edges, cells, cmap="RdBu" if signed else "cividis", norm=norm)
    for log, values, letter in (log_x, x, "x"), (log_y, y, "y"):
        along = getattr(axis, f"{letter}axis")
        if log:
            axis.set(**{f"{letter}scale": "log"})
            along.set_major_formatter("{x:g}")
        if log and len(values) <= 2 * FEW_CELLS:
            along.set_ticks(values)
            along.set_ticks([], minor=True)
    if (log_x or log_y) and max(cells.shape) <= FEW_CELLS:
        _write_cells(axis, x, y, cells)
    elif min(cells.shape) > 1 and np.isfinite(cells).all():
        axis.clabel(axis.contour(x, y, cells, 5, colors="white", linewidths=0.6), fontsize=7)
    axis.figure.colorbar(mesh, ax=axis, label=plot.title(rows[0].metric))
    for star in stars:
        place: Any = [shown(name, star.labels[name]) for name in (plot.x, plot.y)]
        axis.plot(*place, "k*", gid=star.method, **STAR)
        side = -1 if place[0] > np.mean(x) else 1
        axis.annotate(
            f"{star.value:g}",
            place,
            (7 * side, 7 * side),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=7,
            bbox=LABEL,
        )


def _edges(centres: list[float], log: bool) -> np.ndarray:
    """Of the cells, halfway between their centres as the axis shows them."""
    at = np.log(centres) if log else np.array(centres)
    half = np.diff(at) / 2 if len(at) > 1 else np.array([0.5])
    edges = np.concatenate([at[:1] - half[0], at[:-1] + half, at[-1:] + half[-1]])
    return np.exp(edges) if log else edges


def _write_cells(axis: Axes, x: list[float], y: list[float], cells: np.ndarray) -> None:
    for i, j in np.argwhere(np.isfinite(cells)):
        text = f"{cells[i, j]:.{1 if abs(cells[i, j]) >= 3 else 2}f}"
        axis.text(x[j], y[i], text, ha="center", va="center", fontsize=7, bbox=LABEL)
