"""What a table says of its rows beyond their numbers: a line of sight, or another fading law."""

import math
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from torchotfs.files.formats.tables import cells
from torchotfs.files.formats.tables.columns import words

SIGHT = r"(los|line of sight|specular|direct)"
RICE = r"(rice|rice?an|rician)"
NO_SIGHT = re.compile(rf"\b(n|no|non|not) {SIGHT}\b")
MARKED = re.compile(
    rf"((\d+|path|tap|ray|component|is) )*{SIGHT}( ({SIGHT}|\d+|path|ray|component))*"
)
RAYLEIGH = re.compile(r"((rayleigh|classic(al)?|class|jakes|clarke|nlos|fading|diffuse) ?)*")
TELLING = re.compile(rf"\b({SIGHT}|{RICE}|k ?factor|nakagami|weibull|log ?normal|non ?fading)\b")

FLAG_COLUMN = re.compile(rf"(is ?|has ?)?{SIGHT}( (flag|path|component))?")
LAW_COLUMN = re.compile(r"\b(fading|fades?|distribution|spectrum|statistics)\b")
K_COLUMN = re.compile(rf"\bk ?factor|\b{RICE} (k|factor|db)\b|^k( (in )?(db|lin|linear))?$")
ANGLE_COLUMN = re.compile(r"\b([az]o[ad]|azimuth|zenith|elevation|angle)\b")
GROUP_COLUMN = re.compile(
    r"\b(time|snapshot|step|frame|antenna|rx|tx|link|user|ue|position|channel|model|profile"
    r"|scenario|reali[sz]ation|trial|drop)\b"
)
YES, NO = ("1", "true", "yes", "y", "x"), ("0", "false", "no", "n", "")
NO_FACTOR = ("", "-", "--", "n/a", "na", "none", "-inf", "-∞")

MAX_FACTOR_DB = 200
"""Beyond this a K-factor is a mistake."""

Table = dict[str, list[float]]


class Cell(NamedTuple):
    """A cell outside the columns of numbers, with its line and its column's name."""

    line: int
    name: str
    text: str

    def refused(self, why: str) -> ValueError:
        """The error that names this cell."""
        return ValueError(f"line {self.line}: {self.text[:40]!r} under {self.name!r} {why}")


@lru_cache(maxsize=256)
def _plain(text: str) -> str:
    return NO_SIGHT.sub("nlos", " ".join(words(text)))


def _counts(column: Sequence[Cell]) -> bool:
    """Whether a column is an index, as one named ``k`` may be."""
    values = [cells.number(cell.text) for cell in column]
    return values in (list(range(len(column))), list(range(1, len(column) + 1)))


def _factor(cell: Cell) -> float:
    """The ratio of a row's steady power to its fading power."""
    if cell.text.lower() in NO_FACTOR:
        return 0
    units = {*words(cell.name), *words(cell.text)} & {"db", "lin", "linear"}
    text = re.sub("(?i) ?db$", "", cell.text)
    value = cells.number(text, ",") if cells.number(text, ",") == cells.number(text) else None
    if len(units) != 1:
        raise cell.refused("has no unit; name the column k_factor_db or k_factor_linear")
    if value is None or not (abs(value) <= MAX_FACTOR_DB if "db" in units else 0 <= value < 1e20):
        raise cell.refused("is no K-factor; write one like 13.3, or leave it empty for Rayleigh")
    return 10 ** (float(value) / 10) if "db" in units else float(value)


def _law(cell: Cell, name: str) -> str | None:
    """Which of sight, rice and rayleigh a cell states, if any. Another law is refused."""
    text = _plain(cell.text)
    flags = FLAG_COLUMN.fullmatch(name)
    if flags and cell.text.lower().removesuffix(".0") in YES + NO:
        return "sight" if cell.text.lower().removesuffix(".0") in YES else None
    if MARKED.fullmatch(text):
        return "sight"
    if re.fullmatch(f"{RICE}( fading)?", text):
        return "rice"
    if RAYLEIGH.fullmatch(text):
        return "rayleigh" if "rayleigh" in text else None
    if flags or LAW_COLUMN.search(name) or TELLING.search(f"{name} {text}") or name == "nlos":
        raise cell.refused("is not understood; a row is LOS, Rayleigh or, with a K-factor, Rice")
    return None


def _steady_rows(columns: list[list[Cell]]) -> dict[int, tuple[Cell, float]]:
    """Each row with a line of sight: the cell that says so, and its K-factor, perhaps infinite."""
    laws: dict[str | None, dict[int, Cell]] = {"sight": {}, "rice": {}, "rayleigh": {}, None: {}}
    steady = {}
    for column in columns:
        name = _plain(column[0].name)
        holds_factors = K_COLUMN.search(name) and not (name == "k" and _counts(column))
        for row, cell in enumerate(column):
            if not holds_factors:
                laws[_law(cell, name)][row] = cell
            elif factor := _factor(cell):
                steady[row] = cell, factor
    for row, cell in laws["rice"].items():
        if row not in steady:
            raise cell.refused("needs a K-factor; add a column k_factor_db")
    steady = {row: (cell, math.inf) for row, cell in laws["sight"].items()} | steady
    for row in steady.keys() & laws["rayleigh"]:
        raise steady[row][0].refused("marks a line of sight, but the row also says Rayleigh")
    return steady


def _check_one_channel(column: list[Cell]) -> None:
    texts = [cell.text for cell in column]
    repeats = 1 < len(set(texts) - {""}) < len(texts)
    if repeats and GROUP_COLUMN.search(_plain(column[0].name)):
        raise ValueError(
            f"{column[0].name!r} seems to part the rows into several channels, but a table holds "
            "one; keep the rows of one, or remove the column"
        )


def _warn_of(columns: list[list[Cell]], patterns: Sequence[re.Pattern[str]], why: str) -> None:
    names = [column[0].name for column in columns if not _counts(column)]
    if names := [repr(name) for name in names if any(p.search(_plain(name)) for p in patterns)]:
        warnings.warn(f"not read: {', '.join(names)}; {why}", stacklevel=2)


def with_fading(table: Table, columns: list[list[Cell]], prose: str) -> Table:
    """``table`` with any line of sight as its first row, and then a key ``line_of_sight``.

    Args:
        table: The columns of numbers.
        columns: All the others.
        prose: Titles, comments and notes.
    """
    for column in columns:
        _check_one_channel(column)
    if "phase" in table:
        _warn_of(columns, (LAW_COLUMN, K_COLUMN), "paths with a Doppler and a phase do not fade")
        return table
    steady = sorted(_steady_rows(columns).items())
    if len(steady) > 1:
        raise steady[1][1][0].refused("marks a second line of sight, but a profile has at most one")
    _warn_of(columns, (ANGLE_COLUMN,), "a profile's paths arrive from all sides alike")
    if not steady:
        notes = map(_plain, dict.fromkeys(prose.split("\n")))
        if said := next(filter(None, map(TELLING.search, notes)), None):
            message = f"a note says {said[0]!r}, but no row is marked LOS, so every path fades"
            warnings.warn(message, stacklevel=2)
        return table
    row, (cell, factor) = steady[0]
    delays = next(values for key, values in table.items() if "delay" in key)
    if factor < math.inf and delays.count(delays[row]) > 1:
        raise cell.refused("may count the other row at this delay twice; mark the row LOS instead")
    table = {key: [values[row], *values] for key, values in table.items()}
    if factor == math.inf:
        table = {key: values[: row + 1] + values[row + 2 :] for key, values in table.items()}
    else:  # The row's power is the sum of its steady and its fading part.
        table["power_db"][0] += 10 * math.log10(factor / (factor + 1))
        table["power_db"][row + 1] -= 10 * math.log10(factor + 1)
    return table | {"line_of_sight": [1]}
