"""Logarithmic axes: labels that need no mathtext, and values of zero."""

import re
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.ticker import Formatter, LogFormatterMathtext

from torchotfs.report.rows import Row

SUPERSCRIPTS = str.maketrans("0123456789-.", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻·")

UPPER_LIMIT = "Measured 0: upper limit (95 %)"
ARROW = Path(
    [(-0.4, 0), (0.4, 0), (0, 0), (0, -1), (-0.3, -0.6), (0, -1), (0.3, -0.6)],
    [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO],
)
LIMIT_STYLE: dict[str, Any] = {"marker": ARROW, "ms": 16, "fillstyle": "none", "linestyle": "none"}

ROOM_BELOW = 3.0
"""An axis that is cut ends this factor below the least that was measured."""


class _PlainText(Formatter):
    """Matplotlib's choice of labels, spelt in Unicode, since figures parse no dollar signs."""

    def __init__(self, formatter: Formatter) -> None:
        self._formatter = formatter

    def set_locs(self, locs: Any) -> None:
        self._formatter.set_locs(locs)

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = self._formatter(x, pos).removeprefix(r"$\mathdefault{").removesuffix("}$")
        text = re.sub(r"\^\{(.*?)\}", lambda power: power[1].translate(SUPERSCRIPTS), text)
        return text.replace(r"\times", "×").replace("-", "−")


def spell_ticks(figure: Figure) -> None:
    """Give plain labels to every logarithmic axis and colour bar of ``figure``."""
    for panel in figure.findobj(Axes):
        for axis in panel.xaxis, panel.yaxis:
            if isinstance(major := axis.get_major_formatter(), LogFormatterMathtext):
                axis.set_major_formatter(_PlainText(major))
            if isinstance(minor := axis.get_minor_formatter(), LogFormatterMathtext):
                axis.set_minor_formatter(_PlainText(minor))


def suits(rows: Sequence[Row]) -> bool:
    """Whether a logarithmic axis can show ``rows``."""
    return min(row.value for row in rows) >= 0 and any(r.value > 0 or r.high > 0 for r in rows)


def draw_limits(axis: Axes, x: Sequence[Any], line: Sequence[Row], colour: str) -> None:
    """An arrow down from ``high`` for each row whose value is zero, and its legend entry."""
    limits = [(at, row.high) for at, row in zip(x, line, strict=True) if row.value == 0 < row.high]
    if limits:
        axis.plot(*zip(*limits, strict=True), color=colour, **LIMIT_STYLE)
        axis.plot([], [], color="black", gid=UPPER_LIMIT, **LIMIT_STYLE)


def floor(rows: Sequence[Row], measured: Sequence[Row]) -> float | None:
    """Where the axis must end, if an arrow, an interval from zero or a formula runs below."""
    shown = [x for row in measured for x in (row.low, row.value or row.high) if x > 0]
    if not shown:
        return None
    least = min(shown) / ROOM_BELOW
    return least if any(row.low < least for row in rows) else None
