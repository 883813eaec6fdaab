"""Figures fit for a paper: units, intervals, and styles that survive greyscale."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from torchotfs.report import log_axes
from torchotfs.report.heat_maps import STAR, heat_map
from torchotfs.report.plot_settings import Plot, shown
from torchotfs.report.rows import Row
from torchotfs.report.writer import STYLE, as_text, label_names

# Okabe and Ito's colours. A marker and a dash go with each, so that none relies on colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#882255")
MARKERS = "osD^vP<>Xh"
DASHES = ("-", "--", "-.", ":")
FEW_VALUES = 5
PAPERS_METHOD = "esprit_paper"
THEORY = "theory"
REFERENCES = ("perfect", "bound", "wiener_bound", THEORY)


def new_figure(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` panels. Call it, and draw, within ``mpl.rc_context(STYLE)``."""
    columns = min(count, columns)
    lines = math.ceil(count / columns)
    figure = Figure((max(3.7 * columns, 5.2), 3.0 * lines + 0.5), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, i + 1) for i in range(count)]


def draw(plot: Plot, rows: Sequence[Row], marks: Sequence[Row] = ()) -> Figure | None:
    """The figure, or ``None`` if no row belongs in it. ``marks`` are shown as stars."""
    rows, marks = plot.select(rows), plot.select(marks)
    panels = _grouped(rows, [*plot.panels, *(["method"] if plot.y else [])], plot.metrics)
    if not panels:
        return None
    with mpl.rc_context(STYLE):
        figure, axes = new_figure(len(panels), 2 if len(panels) == 4 else 3)
        for axis, ((metric, key), members) in zip(axes, panels.items(), strict=True):
            # A mark holds wherever the run does not contradict it.
            stars = [
                mark
                for mark in marks
                if mark.metric == metric
                and all(mark.labels.get(name, value) == value for name, value in key)
                and dict(key).get("method", PAPERS_METHOD) == PAPERS_METHOD
            ]
            if plot.y:
                heat_map(axis, plot, members, stars, [r.value for r in rows if r.metric == metric])
            else:
                _lines(axis, plot, members, stars, rows)
            axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.y or metric))
            axis.set_title(plot.caption(key), fontsize=9)
        add_legend(figure)
        log_axes.spell_ticks(figure)
    return figure


def draw_into(axis: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    """The lines of a one-panel ``plot``, on an axis of the caller's."""
    rows = plot.select(rows)
    _lines(axis, plot, rows, [], rows)
    axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.metrics[0]))


def add_legend(figure: Figure) -> None:
    """One legend below all panels."""
    entries: dict[Any, Any] = {}
    for axis in figure.axes:
        entries |= {line.get_gid(): line for line in axis.lines if line.get_gid()}
    if log_axes.UPPER_LIMIT in entries:
        entries[log_axes.UPPER_LIMIT] = entries.pop(log_axes.UPPER_LIMIT)
    if entries:
        columns = max(1, int(figure.get_figwidth() * 13 // (max(map(len, entries)) + 7)))
        legend = figure.legend(
            list(entries.values()),
            [""] * len(entries),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )
        for text, name in zip(legend.get_texts(), entries, strict=True):
            text.set_text(name)


def _grouped(
    rows: Sequence[Row], names: Sequence[str], metrics: Sequence[str]
) -> dict[tuple[str, tuple], list[Row]]:
    groups: dict[tuple[str, tuple], list[Row]] = {}
    for row in sorted(rows, key=lambda row: metrics.index(row.metric)):
        key = tuple((name, row.variable(name)) for name in names if row.variable(name) is not None)
        groups.setdefault((row.metric, key), []).append(row)
    return groups


def _lines(
    axis: Axes, plot: Plot, rows: list[Row], stars: list[Row], everything: list[Row]
) -> None:
    others = [name for name in label_names(everything) if name not in (plot.x, *plot.panels)]
    others = [
        name for name in others if len({row.labels.get(name) for row in everything} - {None}) > 1
    ]
    methods = list(dict.fromkeys(r.method for r in everything if r.method not in REFERENCES))
    variants = list(dict.fromkeys(key for _, key in _grouped(everything, others, plot.metrics)))
    numeric = not any(isinstance(row.labels[plot.x], str) for row in rows + stars)
    log, bottom = "y" in plot.log and log_axes.suits(rows), None
    if log:
        axis.set_yscale("log")
        bottom = log_axes.floor(rows, [row for row in rows if row.method != THEORY])

    def place(row: Row) -> Any:
        value = shown(plot.x, row.labels[plot.x])
        return value if numeric else as_text(value)

    for (_, key), line in _grouped(rows, ["method", *others], plot.metrics).items():
        method, variant = line[0].method, variants.index(key[1:])
        if numeric:
            line.sort(key=lambda row: row.labels[plot.x])
        x = [place(row) for row in line]
        style: dict[str, Any] = {"color": "black", "linestyle": DASHES[(variant + 1) % len(DASHES)]}
        if method == THEORY:
            style = {"color": "#999999", "linestyle": DASHES[variant % len(DASHES)], "zorder": 1.9}
        elif method in methods:
            index = methods.index(method) if len(methods) > 1 else variant
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": MARKERS[index % len(MARKERS)],
            }
            style["linestyle"] = DASHES[variant % len(DASHES)]
        if not numeric:
            style["linestyle"] = "none"
        if len(x) == 1 or not numeric:
            style.setdefault("marker", "x")
        value, low, high = np.array([(row.value, row.low, row.high) for row in line], float).T
        if log:
            value[value == 0] = np.nan
            # An interval from zero runs off the foot of the axis.
            low = np.where(np.isnan(value), np.nan, np.where(low > 0, low, bottom or value))
        axis.plot(x, value, gid=plot.caption(key), lw=1.2, ms=3.5, **style)
        axis.vlines(x, low, high, color=style["color"], linewidth=0.7)
        if log:
            log_axes.draw_limits(axis, x, line, style["color"])
    for star in stars:
        axis.plot(place(star), star.value, "k*", gid=star.method, **STAR)
    if numeric:
        _numeric_axis(axis, sorted({place(row) for row in rows}), "x" in plot.log)
    if bottom:
        axis.set_ylim(bottom, 1.5 * max(max(row.value, row.high) for row in rows))
    axis.grid(alpha=0.3)


def _numeric_axis(axis: Axes, values: list[float], log: bool) -> None:
    if log and values[-1] > 0:
        axis.set_xscale("log")
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.xaxis.set_major_formatter("{x:g}")
    # A few values are their own ticks: a count then shows no fraction, and a short
    # logarithmic axis more than one label.
    if len(values) <= FEW_VALUES and (values[0] > 0 or not log):
        axis.set_xticks(values)
