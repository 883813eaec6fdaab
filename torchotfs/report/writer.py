"""The one report writer: ``results.csv``, figures and TensorBoard events."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from torchotfs.files.atomic import replacing, write_text
from torchotfs.report.board import write_board
from torchotfs.report.log_axes import spell_ticks
from torchotfs.report.rows import NUMBERS, Label, Row, as_text, label_names
from torchotfs.report.styles import STYLE

COLUMNS = ("method", "metric", *NUMBERS)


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
    folder: Path, recipe: Mapping[str, Any], rows: Sequence[Row], figures: Mapping[str, Figure]
) -> None:
    """Write the results, each figure as PNG and PDF, and all of it for TensorBoard."""
    write_results(folder, rows)
    for name, figure in figures.items():
        _save(figure, folder, name)
    write_board(folder, recipe, rows, list(figures))


def _save(figure: Figure, folder: Path, name: str) -> None:
    spell_ticks(figure)
    with rc_context(STYLE):  # Tick labels are made only now.
        with replacing(folder / f"{name}.png") as stream:
            figure.savefig(stream, format="png", dpi=200)
        figure.set_layout_engine("none")  # Laying it out again would double the time.
        with replacing(folder / f"{name}.pdf") as stream:
            figure.savefig(stream, format="pdf", metadata={"CreationDate": None})
