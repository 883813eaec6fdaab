"""Text tables with a row per path. Only the standard library is needed."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from torchotfs.files import cells, limits
from torchotfs.files.columns import (
    NAMES,
    Column,
    is_unit,
    quantity,
    read_header,
    unit_of,
    with_unit,
)

COMMENT = re.compile(r'\s*"?(#+|%+|//)')
FILLER = re.compile(r"""[\s,;|:+="'`_-]*""")
"""An empty row, a rule drawn across the table, or the end of a Markdown fence."""

WITH_UNIT = re.compile(r"(.{0,63}[0-9]) ?([^\d.,]{1,16})")

MAX_PREAMBLE = 2**16
"""Characters in which the header is sought."""

MAX_POWER_DB = 1000
"""Beyond this a power is a mistake, and its square would soon overflow."""


class Row(NamedTuple):
    """The cells of a line, with its number counted from 1."""

    line: int
    cells: list[str]


def _spaced_names(line: str) -> list[str]:
    """Column names parted by spaces, although a name may itself hold some."""
    wide = re.split(r"\s{2,}", line.strip())
    if len(wide) > 1 and all(sum(map(bool, map(quantity, name.split()))) < 2 for name in wide):
        return wide
    names: list[str] = []
    for part in cells.split(line, " "):
        if names and is_unit(part):
            names[-1] += f" {part}"
        else:
            names.append(part)
    return names


def _as_header(line: str) -> tuple[int, str, list[str]]:
    """How many quantities a line names, with the separator that shows most, and its cells."""
    if (comment := COMMENT.match(line)) and '"' not in comment[0]:
        line = line[comment.end() :]
    options: list[tuple[int, str, list[str]]] = []
    for separator in cells.SEPARATORS:
        names = _spaced_names(line) if separator == " " else cells.split(line, separator)
        count = len({quantity(name) for name in names} - {None})
        # Spaces also split names, so they count only where nothing else gives a header.
        if separator != " " or max(options)[0] < 2:
            options.append((count, separator, names))
    return max(options, key=lambda option: option[0])


def _find_header(lines: list[str]) -> tuple[Row, str]:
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
        raise ValueError(
            f"missing a header with units, such as delay_us,power_db; found {first[:60]!r}"
        )
    return best


def _rows(lines: list[str], header: Row, separator: str) -> list[Row]:
    """The rows under the header, without comments, empty rows and closing notes."""
    rows = [
        Row(index, cells.split(re.split(r"(?<=\s)[#%] ", line, maxsplit=1)[0], separator))
        for index, line in enumerate(lines[header.line :], header.line + 1)
        if not FILLER.fullmatch(line) and not _is_comment(line)
    ]
    while rows and _is_note(rows[-1].cells, len(header.cells)):
        rows.pop()
    return rows


def _is_comment(line: str) -> bool:
    """Spreadsheet errors such as ``#N/A`` begin like comments, and must not pass for them."""
    return bool(COMMENT.match(line)) and not re.match(r'\s*"?#(N/A|[A-Z/0]+[!?])', line)


def _is_note(row: list[str], width: int) -> bool:
    """Whether a row is prose: unlike a row of the table, and with no number to lose."""
    filled = [cell for cell in row if cell]
    if not filled or (len(filled) > 1 and len(row) == width):
        return False
    return filled[0][:4].isalpha() and all(cells.number(cell) is None for cell in filled)


def _gather_units(names: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Names and rows, with units moved into the names from a row of units or from every cell."""
    names = list(names)
    units = rows[0].cells if rows and len(rows[0].cells) <= len(names) else []
    if any(map(is_unit, units)) and all(cells.number(cell) is None for cell in units):
        names[: len(units)], rows = map(with_unit, names, units), rows[1:]
    for position, name in enumerate(names):
        if not quantity(name) or any(len(row.cells) <= position for row in rows):
            continue
        matches = [WITH_UNIT.fullmatch(row.cells[position]) for row in rows]
        suffixes = {match[2] if match else "" for match in matches}
        if len(suffixes) == 1 and is_unit(suffix := suffixes.pop()):
            names[position] = with_unit(name, suffix)
            for row in rows:
                row.cells[position] = row.cells[position].removesuffix(suffix).strip()
    return names, rows


def _check_width(row: Row, header: Row, separator: str) -> None:
    width = len(header.cells)
    if any(row.cells[width:]) or (separator == " " and len(row.cells) != width):
        hint = "; decimal commas need semicolons between cells" if separator == "," else ""
        raise ValueError(
            f"line {row.line} has {len(row.cells)} cells, but the header has {width}{hint}"
        )


def _numbers(
    rows: list[Row], name: str, column: Column, separator: str, marks: set[str]
) -> list[float]:
    """One column in SI units. ``marks`` are the decimal marks that the table is known to use."""
    texts = ["".join(row.cells[column.position : column.position + 1]) for row in rows]
    mark, doubtful = cells.convention(texts, marks, separator)
    values = []
    for row, text in zip(rows, texts, strict=True):
        if cells.DOUBTFUL.fullmatch(text) and doubtful.intersection(text):
            raise ValueError(
                f"line {row.line}: {text!r} under {name!r} may be a fraction or thousands; "
                f"write {text}0 or {re.sub('[.,]', '', text)}"
            )
        value = cells.number(text, mark)
        if value is None or not math.isfinite(scaled := float(value * column.scale)):
            raise ValueError(
                f"line {row.line}: expected a number under {name!r}, got {text[:40]!r}"
            )
        values.append(scaled)
    return values


def parse_table(text: str) -> dict[str, list[float]]:
    """The columns of a table by quantity, in the units of ``columns.UNITS``."""
    lines = re.split(r"\r\n|[\r\n]", text)
    header, separator = _find_header(lines)
    names, rows = _gather_units(header.cells, _rows(lines, header, separator))
    columns = read_header(names)
    if not rows:
        raise ValueError(f"no rows under the header on line {header.line}")
    for row in rows:
        _check_width(row, header, separator)
    used = {column.position for column in columns.values()}
    marks = cells.decimal_marks(
        cell for row in rows for position, cell in enumerate(row.cells) if position in used
    )
    table = {
        meaning: _numbers(rows, names[column.position], column, separator, marks)
        for meaning, column in columns.items()
    }
    for row, power in zip(rows, table["power_db"], strict=True):
        if abs(power) > MAX_POWER_DB:
            raise ValueError(f"line {row.line}: a power of {power:g} dB is beyond ±{MAX_POWER_DB}")
    return table


def read_table(path: Path) -> dict[str, list[float]]:
    """The same from a file in any common encoding."""
    limits.check_size("the table takes", path.stat().st_size, limits.MAX_TABLE_BYTES)
    errors = []
    for text in cells.decodings(path.read_bytes()):
        try:
            return parse_table(text)
        except ValueError as error:
            errors.append(error)
    raise errors[0] if errors else ValueError("neither a text table, nor an .npz or .mat file")
