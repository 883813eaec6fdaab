"""Progress bars and tables. A user's text is never read as markup or as a control code."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table as Grid
from rich.text import Text

if TYPE_CHECKING:
    from torchotfs.experiments.base import Table
    from torchotfs.experiments.runner import Outcome
    from torchotfs.harness.metrics import Row

MAX_LINES = 60
HEADINGS = {
    "nmspe_db": "NMSPE (dB)",
    "mcs": "MCS",
    "bler": "BLER",
    "spectral_efficiency": "Efficiency\n(bit/s/Hz)",
    "net_spectral_efficiency": "Net efficiency\n(bit/s/Hz)",
    "net_gain_over_tuned_percent": "Over\ntuned (%)",
    "pilot_share": "Pilot\nshare",
    "gain_percent": "Gain (%)",
    "net_gain_percent": "Net gain\n(%)",
}


def printable(text: str) -> str:
    """``text`` on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Bars on a terminal. Elsewhere, a line for each finished task."""
    console = Console()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    bars = Progress(*columns, TimeElapsedColumn(), console=console, transient=True)
    tasks: dict[bool, TaskID] = {}

    def show(task: str, done: int, total: int) -> None:
        outer = task in ("points", "epochs")
        if not console.is_terminal:
            if (done and total > 1) if outer else done == total:
                console.print(Text(f"{task}: {done}/{total}" if outer else f"{task}: done"))
            return
        bars.start()
        if outer not in tasks:
            tasks[outer] = bars.add_task(task, visible=not outer or total > 1)
        bars.update(tasks[outer], description=task, completed=done, total=total)

    try:
        yield show
    finally:
        if tasks:
            bars.stop()


def print_outcome(outcome: "Outcome") -> None:
    """The run's tables, and where the rest lies."""
    console = Console()
    for table in outcome.tables:
        grid = _grid(table)
        # A table that is too wide runs over the edge, which loses less than cutting its cells.
        needed = console.measure(grid, options=console.options.update_width(1000)).maximum
        Console(width=max(console.width, needed)).print(grid)
    console.print(Text(f"Results are in {printable(str(outcome.folder))}"), soft_wrap=True)


def _grid(table: "Table") -> Grid:
    from torchotfs.harness.report import as_text, label_names

    names = [n for n in label_names(table.rows) if len({r.labels.get(n) for r in table.rows}) > 1]
    across, down = table.columns, "method" if table.columns == "metric" else None
    columns = list(dict.fromkeys(getattr(row, across) for row in table.rows))
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in table.rows:
        key = [as_text(row.labels.get(name, "")) for name in names] + ([row.method] if down else [])
        lines.setdefault(tuple(key), {})[getattr(row, across)] = _cell(row)

    fixed = table.rows[0].labels.items() - {
        (n, v) for n, v in table.rows[0].labels.items() if n in names
    }
    setting = "".join(
        f", {n} {as_text(v)}"
        for n, v in sorted(fixed)
        if n not in "nm" or "Frame" not in table.title
    )
    trials = max(row.trials for row in table.rows)
    hidden = (
        f" {len(lines) - MAX_LINES} more lines are in results.csv."
        if len(lines) > MAX_LINES
        else ""
    )
    grid = Grid(
        title=Text(printable(table.title + setting)),
        caption=Text(f"{trials} trials; ± is the wider side of the 95 % interval.{hidden}"),
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for name in [*names, *([down] if down else [])]:
        grid.add_column(Text(printable(name)), no_wrap=True)
    for name in columns:
        heading = HEADINGS.get(name) if across == "metric" else None
        grid.add_column(Text(heading or printable(name)), justify="right", no_wrap=True)
    # Lines that share their labels stand together, each group in the order it was measured.
    groups = list(dict.fromkeys(key[: len(names)] for key in lines))
    for line in sorted(lines, key=lambda key: groups.index(key[: len(names)]))[:MAX_LINES]:
        cells = [*line, *(lines[line].get(name, "") for name in columns)]
        grid.add_row(*(Text(printable(cell)) for cell in cells))
    return grid


def _cell(row: "Row") -> str:
    if row.metric == "mcs" and row.value < 0:
        return "none qualifies"
    spread = max(row.high - row.value, row.value - row.low)
    if not spread or math.isinf(spread):
        return f"{row.value:.0f}" if abs(row.value) >= 1e4 else f"{row.value:.4g}"
    digits = (
        1
        if row.metric.endswith(("_db", "_percent"))
        else max(1 - math.floor(math.log10(spread)), 0)
    )
    return f"{row.value:.{digits}f} ±{spread:.{digits}f}"
