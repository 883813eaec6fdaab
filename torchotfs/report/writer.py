"""The one report writer: ``results.csv``, figures and TensorBoard events."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchotfs._support.text import printable
from torchotfs.files.atomic import replacing, write_text
from torchotfs.report.rows import NUMBERS, Label, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("method", "metric", *NUMBERS)

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.8,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.2,
    "legend.handletextpad": 0.5,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
    "pdf.fonttype": 42,
}
"""Of figures. Without ``parse_math``, a dollar sign in a user's label stays a dollar sign."""


def label_names(rows: Iterable[Row]) -> list[str]:
    """The swept variables of ``rows``, in order of appearance."""
    return list(dict.fromkeys(name for row in rows for name in row.labels))


def as_text(value: Label) -> str:
    """A label or a number as it is shown."""
    return f"{value:.7g}" if isinstance(value, float) else printable(str(value))


def scalar_name(row: Row) -> str:
    """The name under which Lightning logs ``row``."""
    labels = ",".join(f"{name}={as_text(value)}" for name, value in row.labels.items())
    return "/".join(filter(None, [as_text(row.method), row.metric, labels]))


def write_csv(path: Path, lines: Iterable[Sequence[Label]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading quote."""

    def cell(value: Label) -> str:
        text = as_text(value)
        return f"'{text}" if isinstance(value, str) and text.lstrip()[:1] in tuple("=+-@") else text

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([cell(x) for x in line] for line in lines)
    write_text(path, text.getvalue())


def write_results(folder: Path, rows: Sequence[Row]) -> None:
    """Write ``results.csv``."""
    names = label_names(rows)
    lines = [
        [*(row.labels.get(name, "") for name in names), *(getattr(row, c) for c in COLUMNS)]
        for row in rows
    ]
    write_csv(folder / "results.csv", [[*names, *COLUMNS], *lines])


def write_report(
    folder: Path, recipe: Mapping[str, Any], rows: Sequence[Row], figures: Mapping[str, "Figure"]
) -> None:
    """Write the results, each figure as PNG and PDF, and all of it for TensorBoard."""
    from torchotfs.report.board import write_board

    write_results(folder, rows)
    for name, figure in figures.items():
        _save(figure, folder, name)
    write_board(folder, recipe, rows, list(figures))


def _save(figure: "Figure", folder: Path, name: str) -> None:
    from matplotlib import rc_context

    from torchotfs.report.log_axes import spell_ticks

    spell_ticks(figure)
    with rc_context(STYLE):  # Tick labels are made only now.
        with replacing(folder / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=200)
        figure.set_layout_engine("none")  # Laying it out again would double the time.
        with replacing(folder / f"{name}.pdf") as stream:
            figure.savefig(stream, format="pdf", metadata={"CreationDate": None})
