"""The one report writer: ``results.csv``, figures and TensorBoard events."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchotfs.files.atomic import replacing, write_text
from torchotfs.harness.metrics import Label, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMNS = ("method", "metric", "value", "low", "high", "trials")
EVENTS_SUFFIX = ".torchotfs"


def label_names(rows: Iterable[Row]) -> list[str]:
    """The swept variables of ``rows``, in order of appearance."""
    return list(dict.fromkeys(name for row in rows for name in row.labels))


def as_text(value: Label) -> str:
    """A label or a number as it is shown."""
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def scalar_name(row: Row) -> str:
    """The tag of ``row`` in TensorBoard."""
    labels = ",".join(f"{name}={as_text(value)}" for name, value in row.labels.items())
    return "/".join(filter(None, [row.method, row.metric, labels]))


def write_csv(path: Path, lines: Iterable[Sequence[Label]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading quote."""

    def cell(value: Label) -> str:
        risky = isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r\n")
        return f"'{value}" if risky else as_text(value)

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
    from torch.utils.tensorboard import SummaryWriter
    from torch.utils.tensorboard.summary import hparams

    write_results(folder, rows)
    for name, figure in figures.items():
        for form, metadata in (("png", None), ("pdf", {"CreationDate": None})):
            with replacing(folder / f"{name}.{form}") as stream:
                figure.savefig(stream, format=form, dpi=150, metadata=metadata)

    # A report that is written again replaces its own events, and no one else's.
    stale = list(folder.glob(f"events.out.tfevents.*{EVENTS_SUFFIX}"))
    with SummaryWriter(str(folder), filename_suffix=EVENTS_SUFFIX) as board:
        scalars = {scalar_name(row): row.value for row in rows}
        plain = {
            key: value if isinstance(value, str | int | float) else json.dumps(value)
            for key, value in recipe.items()
        }
        # ``add_hparams`` would open a second file, without the suffix.
        for summary in hparams(plain, scalars):
            board.file_writer.add_summary(summary)
        for name, value in scalars.items():
            board.add_scalar(name, value)
        for name, figure in figures.items():
            board.add_figure(name, figure, close=False)
    for path in stale:
        path.unlink(missing_ok=True)
