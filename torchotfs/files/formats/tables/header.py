"""Finding a table's header, and with it the separator."""

import re
from typing import NamedTuple

from torchotfs.files.formats.tables import cells, layouts
from torchotfs.files.formats.tables.columns import NAMES, quantity, unit_of

COMMENT = re.compile(r'\s*"?(#+|%+|//)')

MAX_PREAMBLE = 2**16
"""Characters in which the header is sought."""


class NoTableError(ValueError):
    """A text without a header, such as a workbook's sheet of notes."""


class Row(NamedTuple):
    """The cells of a line, with its number counted from 1."""

    line: int
    cells: list[str]


def _as_header(line: str) -> tuple[int, str, list[str]]:
    """How many quantities a line names, with the separator that shows most, and its cells."""
    if (comment := COMMENT.match(line)) and '"' not in comment[0]:
        line = line[comment.end() :]
    options: list[tuple[int, str, list[str]]] = []
    for separator in cells.SEPARATORS:
        names = layouts.spaced_names(line) if separator == " " else cells.split(line, separator)
        count = len({quantity(name) for name in names} - {None})
        # Spaces also split names, so they count only where nothing else gives a header.
        if separator != " " or max(options)[0] < 2:
            options.append((count, separator, names))
    # A lone quantity is an error to come, which reads better with the names apart.
    return max(options, key=lambda option: (option[0], option[0] == 1 and len(option[2]) > 1))


def find_header(lines: list[str]) -> tuple[Row, str]:
    """The header and the separator. Titles and comments above it may name quantities too."""
    best, rank, seen = None, (False, False, 0), 0
    for index, line in enumerate(lines, 1):
        if (seen := seen + len(line) + 1) > MAX_PREAMBLE:
            break
        comment = bool(COMMENT.match(line))
        if best and rank[0] and not comment:
            values = [cell for cell in cells.split(line, best[1]) if cells.number(cell) is not None]
            if len(values) > 1:
                break
        if not any(name in line.lower() for name in NAMES):
            continue
        count, separator, names = _as_header(line)
        units = any(map(unit_of, names))
        if count and (new := (count > 1, units, 0 if comment else 1)) >= rank:
            best, rank = (Row(index, names), separator), new
    if best is None:
        first = next((line for line in lines if line.strip()), "")
        raise NoTableError(
            f"missing a header with units, such as delay_us,power_db; found {first[:60]!r}"
        )
    return best
