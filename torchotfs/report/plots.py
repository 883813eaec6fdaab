"""Figures fit for a paper: units, intervals, and styles that survive greyscale."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from torchotfs.report import log_axes
from torchotfs.report.heat_maps import heat_map
from torchotfs.report.panels import finish, name_ticks, new_figure
from torchotfs.report.plot_settings import Plot, shown
from torchotfs.report.rows import Row, as_text, label_names
from torchotfs.report.styles import DASHES, STAR, STYLE, THEORY, Style, styles_of

FEW_VALUES = 5
MOST_MARKERS = 16
PAPERS_METHOD = "esprit_paper"

SIDE_BY_SIDE = 0.6
"""The share of a category's width over which its methods are spread."""

Groups = dict[tuple[str, tuple], list[Row]]


def draw(plot: Plot, rows: Sequence[Row], marks: Sequence[Row] = ()) -> Figure | None:
    """The figure, or ``None`` if no row belongs in it. ``marks`` are shown as stars."""
    styles = styles_of(row.method for row in rows)
    rows, marks = plot.select(rows), plot.select(marks)
    panels = _grouped(rows, [*plot.panels, *(["method"] if plot.y else [])], plot.metrics)
    if not panels:
        return None
    with mpl.rc_context(STYLE):
        figure, axes = new_figure(len(panels), _columns(panels, 4 if plot.y else 3))
        bars: dict[str, list[Axes]] = {}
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
                bars.setdefault(metric, []).append(axis)
            else:
                _lines(axis, plot, members, stars, rows, styles)
            axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.y or metric))
            axis.set_title(_caption(plot, key, styles))
        for metric, served in bars.items():
            figure.colorbar(served[0].collections[0], ax=served, label=plot.title(metric), pad=0.02)
        finish(figure, axes)
    return figure


def draw_into(axis: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    """The lines of a one-panel ``plot``, on an axis of the caller's."""
    styles, rows = styles_of(row.method for row in rows), plot.select(rows)
    _lines(axis, plot, rows, [], rows, styles)
    axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.metrics[0]))


def _grouped(rows: Sequence[Row], names: Sequence[str], metrics: Sequence[str]) -> Groups:
    groups: Groups = {}
    for row in sorted(rows, key=lambda row: metrics.index(row.metric)):
        key = tuple((name, row.variable(name)) for name in names if row.variable(name) is not None)
        groups.setdefault((row.metric, key), []).append(row)
    return groups


def _columns(panels: Groups, most: int) -> int:
    """If it fits, a column for each value of the last variable."""
    values = len({key[-1:] for _, key in panels})
    if 1 < values <= most and len(panels) % values == 0 and len(panels) <= 3 * values:
        return values
    return 2 if len(panels) == 4 else 3


def _caption(plot: Plot, key: tuple, styles: Mapping[str, Style]) -> str:
    return plot.caption((name, styles[x].name if name == "method" else x) for name, x in key)


def _lines(
    axis: Axes,
    plot: Plot,
    rows: list[Row],
    stars: list[Row],
    everything: list[Row],
    styles: Mapping[str, Style],
) -> None:
    others = [name for name in label_names(everything) if name not in (plot.x, *plot.panels)]
    others = [
        name for name in others if len({row.labels.get(name) for row in everything} - {None}) > 1
    ]
    line_styles = _line_styles(_grouped(everything, ["method", *others], plot.metrics), styles)
    lines = _grouped(rows, ["method", *others], plot.metrics)
    numeric = not any(isinstance(row.labels[plot.x], str) for row in rows + stars)
    categories = list(dict.fromkeys(_category(plot, row, styles) for row in rows + stars))
    log, bottom = "y" in plot.log and log_axes.suits(rows), None
    if log:
        axis.set_yscale("log")
        bottom = log_axes.floor(rows, [row for row in rows if row.method != THEORY])

    def place(row: Row) -> Any:
        if numeric:
            return shown(plot.x, row.labels[plot.x])
        return categories.index(_category(plot, row, styles))

    shared = not numeric and len(categories) < len(rows)
    for number, ((_, key), line) in enumerate(lines.items()):
        line.sort(key=place)
        aside = shared * SIDE_BY_SIDE * ((number + 0.5) / len(lines) - 0.5)
        x, style = [place(row) + aside for row in line], dict(line_styles[key])
        style["markevery"] = math.ceil(len(x) / MOST_MARKERS) if numeric else 1
        if not numeric:
            style["linestyle"] = "none"
        if line[0].method == THEORY:
            style |= {"zorder": 1.9, "marker": "None" if numeric and len(x) > 1 else "_"}
        value, low, high = np.array([(row.value, row.low, row.high) for row in line], float).T
        if log:
            value[value == 0] = np.nan
            # An interval from zero runs off the foot of the axis.
            low = np.where(np.isnan(value), np.nan, np.where(low > 0, low, bottom or value))
        axis.plot(x, value, gid=_caption(plot, key, styles), **style)
        axis.vlines(x, low, high, color=style["color"], linewidth=0.7)
        if log:
            log_axes.draw_limits(axis, x, line, style["color"])
    for star in stars:
        axis.plot(place(star), star.value, **STAR)
    if numeric:
        _numeric_axis(axis, sorted({place(row) for row in rows}), "x" in plot.log)
    else:
        name_ticks(axis, categories)
    if bottom:
        axis.set_ylim(bottom, 1.5 * max(max(row.value, row.high) for row in rows))
    axis.grid(alpha=0.3, axis="both" if numeric else "y")


def _line_styles(lines: Groups, styles: Mapping[str, Style]) -> dict[tuple, dict[str, Any]]:
    """Arguments of ``plot`` for each line, by its method and other variables."""
    keys = list(dict.fromkeys(key for _, key in lines))
    variants = list(dict.fromkeys(key[1:] for key in keys))
    methods = Counter(key[0] for key in keys)
    if len(methods) == 1 and len(keys) > len(DASHES):
        # So many lines of one method can only be told apart by colour.
        spare = styles_of(map(repr, keys))
        return {key: spare[repr(key)].line() for key in keys}
    return {
        key: styles[key[0][1]].line(variants.index(key[1:]) if methods[key[0]] > 1 else 0)
        for key in keys
    }


def _category(plot: Plot, row: Row, styles: Mapping[str, Style]) -> str:
    label = row.labels[plot.x]
    return (
        styles[row.method].name if label == row.method in styles else as_text(shown(plot.x, label))
    )


def _numeric_axis(axis: Axes, values: list[float], log: bool) -> None:
    if log and values[-1] > 0:
        axis.set_xscale("log")
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.xaxis.set_major_formatter("{x:g}")
    else:
        axis.locator_params("x", steps=[1, 2, 5, 10])
    # A few values are their own ticks: a count then shows no fraction, and a short
    # logarithmic axis more than one label. Those that crowd each other are not.
    if len(values) <= FEW_VALUES and (values[0] > 0 or not log):
        at = np.log(values) if log else np.array(values)
        if (np.diff(at) >= (at[-1] - at[0]) / (2 * FEW_VALUES)).all():
            axis.set_xticks(values)
            axis.set_xticks([], minor=True)
