"""The page of a figure: its size, the letters of its panels, and text that fits."""

import math
import re
import string
import textwrap
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchotfs.report import log_axes

COLUMN, PAGE = 3.5, 7.16
"""Inches: the widths of one and two columns in IEEE's journals. Figures are printed unscaled."""

LINE = 0.16
"""Inches per line of text."""

LETTERS_PER_INCH = 15.5
MARGIN = 0.5
"""Inches of a panel that its ticks and labels take."""


def new_figure(count: int, columns: int = 3) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` panels. Call it, and draw, within ``mpl.rc_context(STYLE)``."""
    columns = min(count, columns)
    lines = math.ceil(count / columns)
    height = lines * (2.3 if columns < 3 else 1.95) + 0.2
    figure = Figure((COLUMN if columns == 1 else PAGE, height), layout="constrained")
    grid = figure.add_gridspec(lines, columns)
    return figure, [figure.add_subplot(grid[i]) for i in range(count)]


def finish(figure: Figure, axes: list[Axes]) -> None:
    """Letter the panels, fit their text to them, and add one legend below all."""
    lines, columns = axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    width, height = figure.get_figwidth() / columns, figure.get_figheight() / lines
    labels = [(axis.get_xlabel(), axis.get_ylabel()) for axis in axes]
    for i, (axis, (x, y)) in enumerate(zip(axes, labels, strict=True)):
        title = f"({_letter(i)}) " * (len(axes) > 1) + axis.get_title()
        axis.set_title("")
        axis.set_title(wrapped(title.strip(), width - MARGIN), loc="left")
        # A label that the panel below or to the left has is not repeated.
        below = i + columns < len(axes) and labels[i + columns][0] == x
        beside = i % columns > 0 and labels[i - 1][1] == y
        axis.set_xlabel("" if below else wrapped(x, width - MARGIN))
        axis.set_ylabel("" if beside else wrapped(y, height - MARGIN))
    if any(axis.xaxis.get_major_ticks(1)[0].label1.get_rotation() for axis in axes):
        figure.set_figheight(figure.get_figheight() + 2 * LINE * lines)
    _add_legend(figure)
    log_axes.spell_ticks(figure)


def add_heading(figure: Figure, text: str) -> None:
    """A line above all panels, below any that is there."""
    text = wrapped(text, figure.get_figwidth())
    figure.set_figheight(figure.get_figheight() + LINE * (text.count("\n") + 1))
    figure.suptitle(f"{figure.get_suptitle()}\n{text}".strip(), fontsize=8, parse_math=False)


def name_ticks(axis: Axes, names: list[str]) -> None:
    """Put ``names`` at 0, 1, 2, … of the horizontal axis, slanted if they would touch."""
    width = axis.figure.bbox.width / axis.figure.dpi * axis.get_position().width
    crowded = (max(map(len, names)) + 1) * len(names) > width * LETTERS_PER_INCH
    slant: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    if len(names) > width / (1.5 * LINE):
        slant = {"rotation": 90}
    axis.set_xticks(range(len(names)), names, **(slant if crowded else {}))
    axis.set_xlim(-0.5, len(names) - 0.5)


def wrapped(text: str, inches: float) -> str:
    """``text`` in lines of at most that length, broken after a comma or before a unit if it can."""
    most = int(inches * LETTERS_PER_INCH)
    lines: list[str] = []
    for part in re.split(r"(?<=[,;:]) | (?=\()", text):
        if lines and len(lines[-1]) + len(part) < most:
            lines[-1] += f" {part}"
        else:
            lines += textwrap.wrap(part, most)
    return "\n".join(lines)


def _letter(index: int) -> str:
    rounds, place = divmod(index, len(string.ascii_lowercase))
    return string.ascii_lowercase[place] * (rounds + 1)


def _add_legend(figure: Figure) -> None:
    """Of the lines that have a ``gid``. The figure grows by its height."""
    entries: dict[Any, Any] = {}
    for axis in figure.axes:
        entries |= {line.get_gid(): line for line in axis.lines if line.get_gid()}
    if not entries:
        return
    if log_axes.UPPER_LIMIT in entries:
        entries[log_axes.UPPER_LIMIT] = entries.pop(log_axes.UPPER_LIMIT)
    width = figure.get_figwidth()
    names = [wrapped(name, width - MARGIN) for name in entries]
    rows = next((n for n in range(1, len(names)) if _width(names, n) < width), len(names))
    legend = figure.legend(
        list(entries.values()),
        [""] * len(names),  # Matplotlib would drop a name that starts with an underscore.
        loc="outside lower center",
        ncols=math.ceil(len(names) / rows),
        frameon=False,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
    figure.set_figheight(figure.get_figheight() + LINE * (rows + "".join(names).count("\n")))


def _width(names: list[str], rows: int) -> float:
    """Inches of a legend with so many rows. Its first columns take what does not divide evenly."""
    columns = math.ceil(len(names) / rows)
    each, more = divmod(len(names), columns)
    starts = [i * each + min(i, more) for i in range(columns + 1)]
    longest = (max(map(len, names[starts[i] : starts[i + 1]])) for i in range(columns))
    return sum(longest) / LETTERS_PER_INCH + MARGIN * columns
