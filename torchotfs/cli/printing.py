"""Tables. A user's text is never read as markup or as a control code."""

import math

from rich import box
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from torchotfs._support.text import printable
from torchotfs.harness.experiment import Table
from torchotfs.harness.runner import Outcome
from torchotfs.report.rows import Row, as_text, label_names

MAX_LINES = 60
SMALL_RATE = 1e-3
"""Error rates below it are printed with an exponent."""

HEADINGS = {
    "nmspe_db": "NMSPE (dB)",
    "mcs": "MCS",
    "bler": "BLER",
    "ber": "BER",
    "spectral_efficiency": "Efficiency\n(bit/s/Hz)",
    "net_spectral_efficiency": "Net efficiency\n(bit/s/Hz)",
    "net_gain_over_tuned_percent": "Over\ntuned (%)",
    "gain_over_fixed_percent": "Over\nfixed (%)",
    "gain_over_last_pilot_percent": "Over last\npilot (%)",
    "gain_over_mean_pilot_percent": "Over mean\npilot (%)",
    "pilot_share": "Pilot\nshare",
    "gain_percent": "Gain (%)",
    "net_gain_percent": "Net gain\n(%)",
    "efficiency_at_limit": "Efficiency\n(bit/s/Hz)",
    "net_efficiency_at_limit": "Net efficiency\n(bit/s/Hz)",
    "gain_at_limit_percent": "Gain (%)",
    "net_gain_at_limit_percent": "Net gain\n(%)",
    "gain_over_best_at_limit_percent": "Gain (%)",
    "net_gain_over_best_at_limit_percent": "Net gain\n(%)",
}


def print_outcome(outcome: Outcome) -> None:
    """The run's tables, and where the rest lies."""
    console = Console()
    for line in outcome.heading[:MAX_LINES]:
        console.print(Text(printable(line), "bold"), soft_wrap=True)
    for table in outcome.tables:
        grid, hidden = _grid(table)
        console.print(Text(_title(table), "italic"), soft_wrap=True)
        # A table that is too wide runs over the edge, which loses less than cutting its cells.
        needed = console.measure(grid, options=console.options.update_width(1000)).maximum
        Console(width=max(console.width, needed)).print(grid)
        if caption := _caption(table, hidden):
            console.print(Text(f"{caption}\n", "dim"), soft_wrap=True)
    console.print(Text(f"Results are in {printable(str(outcome.folder))}"), soft_wrap=True)


def _varying(table: Table) -> list[str]:
    rows = table.rows
    return [name for name in label_names(rows) if len({row.labels.get(name) for row in rows}) > 1]


def _title(table: Table) -> str:
    """With the variables that all its rows share."""
    left_out = [*_varying(table), *table.in_title]
    shared = [f"{k} {as_text(x)}" for k, x in table.rows[0].labels.items() if k not in left_out]
    return printable(", ".join([table.title, *shared]))


def _caption(table: Table, hidden: int) -> str:
    caption = ""
    if any(0 < row.high - row.low < math.inf for row in table.rows):
        fewest, most = (
            pick(row.trials for row in table.rows if row.high > row.low) for pick in (min, max)
        )
        caption = (
            f"{'Up to ' * (fewest < most)}{most} trials; ± is the wider side of the 95 % interval."
        )
    return caption + f" {hidden} more lines are in results.csv." * (hidden > 0)


def _grid(table: Table) -> tuple[Grid, int]:
    """The table, and how many of its lines are left out."""
    names = _varying(table)
    across, down = table.columns, "method" if table.columns == "metric" else None
    columns = list(dict.fromkeys(getattr(row, across) for row in table.rows))
    lines: dict[tuple[str, ...], dict[str, str]] = {}
    for row in table.rows:
        key = [as_text(row.labels.get(name, "")) for name in names] + ([row.method] if down else [])
        lines.setdefault(tuple(key), {})[getattr(row, across)] = _cell(row)

    grid = Grid(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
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
    return grid, len(lines) - MAX_LINES


def _cell(row: Row) -> str:
    if row.metric == "mcs" and row.value < 0:
        return "none qualifies"
    if row.metric in ("ber", "bler") and not row.value and row.high:
        return f"< {row.high:.2g}"
    spread = max(row.high - row.value, row.value - row.low)
    if not spread or math.isinf(spread):
        return f"{row.value:.0f}" if abs(row.value) >= 1e4 else f"{row.value:.4g}"
    if row.metric in ("ber", "bler") and row.value < SMALL_RATE:
        return f"{row.value:.2e} ±{spread:.1e}"
    digits = max(1 - math.floor(math.log10(spread)), 0)
    digits = 1 if row.metric.endswith(("_db", "_percent")) else digits
    return f"{row.value:.{digits}f} ±{spread:.{digits}f}"
