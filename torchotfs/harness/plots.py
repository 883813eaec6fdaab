"""Figures fit for a paper: units, intervals, and styles that survive greyscale."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import Field

from torchotfs.harness.metrics import Label, Row
from torchotfs.harness.report import as_text, label_names
from torchotfs.harness.settings import OneOrMore, Settings

STYLE: dict[Any, Any] = {"font.size": 9, "text.parse_math": False, "pdf.fonttype": 42}
"""Without ``parse_math``, a dollar sign in a user's label stays a dollar sign."""

# Okabe and Ito's colours. A marker and a dash go with each, so that none relies on colour.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#882255")
MARKERS = "osD^vP<>Xh"
DASHES = ("-", "--", "-.", ":")
PAPERS_METHOD = "esprit"
REFERENCES = ("perfect", "bound")

TITLES = {
    "n": "n (frames in time)",
    "m": "m (frames in frequency)",
    "distance": "Distance (frames)",
    "tpnr_db": "TPNR (dB)",
    "pdr_db": "PDR (dB)",
    "max_doppler": "ν_max (kHz)",
    "max_delay": "τ_max (µs)",
    "training_length": "Q (frames per arm)",
    "pilot_frames": "Frames with a pilot",
    "nmspe_db": "NMSPE (dB)",
    "median_nmspe_db": "Median NMSPE (dB)",
    "expected_nmspe_db": "Expected NMSPE (dB)",
    "bler": "BLER",
    "ber": "Bit error rate",
    "interference_db": "Inter-frame interference (dB)",
    "antennas": "Antennas at each end",
    "pulse": "Pulse",
    "spectral_efficiency": "Spectral efficiency (bit/s/Hz)",
    "net_spectral_efficiency": "Net spectral efficiency (bit/s/Hz)",
    "gain_percent": "Gain over pilot (%)",
    "net_gain_percent": "Net gain over pilot (%)",
}
UNITS = {"max_doppler": 1e3, "max_delay": 1e-6}
"""What a recipe's value is divided by to give the unit in its title."""


class Plot(Settings):
    """One figure of a run.

    Attributes:
        name: Of its files.
        x: The swept variable along the horizontal axis. ``distance`` is max(|n|, |m|), which
            brings the variable ``direction`` in place of n and m.
        y: If set, a heat map with this variable along the vertical axis.
        metrics: Each gets its own panels.
        panels: Variables whose values each get a panel. The others get a line each.
        where: Keeps only the rows with these values.
        log: ``x``, ``y`` or ``xy``: the axes that are logarithmic.
        titles: Axis titles of variables and metrics, besides the built-in ones.
    """

    name: Annotated[str, Field(pattern=r"^[\w-]{1,60}$")]
    x: str
    y: str | None = None
    metrics: Annotated[list[str], OneOrMore] = ["nmspe_db"]
    panels: Annotated[list[str], OneOrMore] = []
    where: dict[str, Annotated[list[Label], OneOrMore]] = {}
    log: Annotated[str, Field(pattern="^x?y?$")] = ""
    titles: dict[str, str] = {}

    def title(self, name: str) -> str:
        """Of a variable or a metric."""
        return self.titles.get(name) or TITLES.get(name, name)


def value_of(row: Row, name: str) -> Label | None:
    """A row's method, or one of its labels."""
    return row.method if name == "method" else row.labels.get(name)


def select(rows: Iterable[Row], where: Mapping[str, Sequence[Label]]) -> list[Row]:
    """The rows whose method or labels take the listed values."""
    return [r for r in rows if all(value_of(r, name) in kept for name, kept in where.items())]


def new_figure(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` panels. Call it, and draw, within ``mpl.rc_context(STYLE)``."""
    columns = min(count, columns)
    lines = math.ceil(count / columns)
    figure = Figure((max(3.7 * columns, 5.2), 3.0 * lines + 0.5), layout="constrained")
    return figure, [figure.add_subplot(lines, columns, i + 1) for i in range(count)]


def draw(plot: Plot, rows: Sequence[Row], marks: Sequence[Row] = ()) -> Figure | None:
    """The figure, or ``None`` if no row belongs in it. ``marks`` are shown as stars."""
    rows, marks = (_prepared(plot, some) for some in (rows, marks))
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
                _heat_map(axis, plot, members, stars, [r.value for r in rows if r.metric == metric])
            else:
                _lines(axis, plot, members, stars, rows)
            axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.y or metric))
            axis.set_title(_caption(plot, key), fontsize=9)
        add_legend(figure)
    return figure


def draw_into(axis: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    """The lines of a one-panel ``plot``, on an axis of the caller's."""
    rows = _prepared(plot, rows)
    _lines(axis, plot, rows, [], rows)
    axis.set(xlabel=plot.title(plot.x), ylabel=plot.title(plot.metrics[0]))


def add_legend(figure: Figure) -> None:
    """One legend below all panels."""
    entries: dict[Any, Any] = {}
    for axis in figure.axes:
        entries |= {line.get_gid(): line for line in axis.lines if line.get_gid()}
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


def _prepared(plot: Plot, rows: Sequence[Row]) -> list[Row]:
    def with_distance(row: Row) -> Row:
        labels = dict(row.labels)
        n, m = abs(int(labels.pop("n"))), abs(int(labels.pop("m")))
        direction = "time" if not m else "frequency" if not n else "time and frequency"
        return replace(row, labels=labels | {"distance": max(n, m), "direction": direction})

    rows = [row for row in rows if row.metric in plot.metrics]
    if plot.x == "distance":
        rows = [with_distance(row) for row in rows if "n" in row.labels]
    return [row for row in select(rows, plot.where) if plot.x in row.labels]


def _grouped(
    rows: Sequence[Row], names: Sequence[str], metrics: Sequence[str]
) -> dict[tuple[str, tuple], list[Row]]:
    groups: dict[tuple[str, tuple], list[Row]] = {}
    for row in sorted(rows, key=lambda row: metrics.index(row.metric)):
        key = tuple(
            (name, value_of(row, name)) for name in names if value_of(row, name) is not None
        )
        groups.setdefault((row.metric, key), []).append(row)
    return groups


def _shown(name: str, value: Any) -> Any:
    return value / UNITS[name] if name in UNITS else value


def _caption(plot: Plot, key: Iterable[tuple[str, Label]]) -> str:
    def part(name: str, value: Label) -> str:
        title, _, unit = plot.title(name).removesuffix(")").partition(" (")
        unit = "" if "frames" in unit else f" {unit}"
        return (
            value
            if isinstance(value, str)
            else f"{title} = {as_text(_shown(name, value))}{unit}".strip()
        )

    return ", ".join(part(name, value) for name, value in key)


def _lines(
    axis: Axes, plot: Plot, rows: list[Row], stars: list[Row], everything: list[Row]
) -> None:
    others = [name for name in label_names(everything) if name not in (plot.x, *plot.panels)]
    others = [
        name for name in others if len({row.labels.get(name) for row in everything} - {None}) > 1
    ]
    methods = list(dict.fromkeys(r.method for r in everything if r.method not in REFERENCES))
    variants = list(dict.fromkeys(key for _, key in _grouped(everything, others, plot.metrics)))
    for (_, key), line in _grouped(rows, ["method", *others], plot.metrics).items():
        method, variant = line[0].method, variants.index(key[1:])
        if not isinstance(line[0].labels[plot.x], str):
            line.sort(key=lambda row: row.labels[plot.x])
        x = [_shown(plot.x, row.labels[plot.x]) for row in line]
        style: dict[str, Any] = {"color": "black", "linestyle": DASHES[(variant + 1) % len(DASHES)]}
        if method in methods:
            index = methods.index(method) if len(methods) > 1 else variant
            style = {
                "color": COLOURS[index % len(COLOURS)],
                "marker": MARKERS[index % len(MARKERS)],
            }
            style["linestyle"] = DASHES[variant % len(DASHES)]
        if isinstance(x[0], str):
            style["linestyle"] = "none"
        if len(x) == 1 or isinstance(x[0], str):
            style.setdefault("marker", "x")
        axis.plot(x, [row.value for row in line], gid=_caption(plot, key), lw=1.2, ms=3.5, **style)
        low, high = (np.array([getattr(row, end) for row in line]) for end in ("low", "high"))
        axis.vlines(x, low, high, color=style["color"], linewidth=0.7)
    for star in stars:
        x = _shown(plot.x, star.labels[plot.x])
        axis.plot(x, star.value, "k*", markersize=10, markerfacecolor="white", gid=star.method)
    if "x" in plot.log:
        axis.set_xscale("log")
        axis.xaxis.set_major_formatter("{x:g}")
    if "y" in plot.log and min(row.value for row in rows) >= 0 < max(row.value for row in rows):
        axis.set_yscale("log")
    axis.grid(alpha=0.3)


def _heat_map(
    axis: Axes, plot: Plot, rows: list[Row], stars: list[Row], scale: list[float]
) -> None:
    assert plot.y is not None
    x, y = (sorted({float(row.labels[name]) for row in rows}) for name in (plot.x, plot.y))
    cells = np.full((len(y), len(x)), np.nan)
    for row in rows:
        cells[y.index(float(row.labels[plot.y])), x.index(float(row.labels[plot.x]))] = row.value
    mesh = axis.pcolormesh(
        x, y, cells, cmap="cividis", vmin=min(scale), vmax=max(scale), shading="nearest"
    )
    if min(cells.shape) > 1 and np.isfinite(cells).all():
        axis.clabel(axis.contour(x, y, cells, 5, colors="white", linewidths=0.6), fontsize=7)
    axis.figure.colorbar(mesh, ax=axis, label=plot.title(rows[0].metric))
    for star in stars:
        place: Any = star.labels[plot.x], star.labels[plot.y]
        axis.plot(*place, "k*", markersize=10, markerfacecolor="white", gid=star.method)
        side = -1 if place[0] > np.mean(x) else 1
        axis.annotate(
            f"{star.value:g}",
            place,
            (7 * side, 7 * side),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=7,
            bbox={"facecolor": "white", "pad": 1, "linewidth": 0},
        )
