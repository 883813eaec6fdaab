"""Text tables with a row per path. Only the standard library is needed."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from torchotfs.files import cells, limits
from torchotfs.files.columns import UNIT_WORDS, Column, quantity, read_header, words

COMMENT = re.compile(r'\s*"?(#+|%+|//)')
FILLER = re.compile(r"""[\s,;|:+="'_-]*""")
"""An empty row, or a rule drawn across the table."""

MAX_PREAMBLE = 2**16
"""Characters in which the header is sought."""

MAX_POWER_DB = 1000
"""Beyond this a power is a mistake, and its square would soon overflow."""


class Row(NamedTuple):
    """The cells of a line, with its number counted from 1."""

    line: int
    cells: list[str]


def _is_unit(text: str) -> bool:
    return bool(words(text)) and set(words(text)) <= UNIT_WORDS | {"in", "per"}


def _spaced_names(line: str) -> list[str]:
    """Column names parted by spaces, although a name may itself hold some."""
    wide = re.split(r"\s{2,}", line.strip())
    if len(wide) > 1 and all(sum(map(bool, map(quantity, name.split()))) < 2 for name in wide):
        return wide
    names: list[str] = []
    for part in cells.split(line, " "):
        if names and _is_unit(part):
            names[-1] += f" {part}"
        else:
            names.append(part)
    return names


def _as_header(line: str) -> tuple[int, str, list[str]]:
    """How many quantities a line names, with the separator that shows most, and its cells."""
    line = (
        line[comment.end() :]
        if (comment := COMMENT.match(line)) and '"' not in comment[0]
        else line
    )
    options = []
    for separator in cells.SEPARATORS:
        names = _spaced_names(line) if separator == " " else cells.split(line, separator)
        count = len({quantity(name) for name in names} - {None}) if len(names) > 1 else 0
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
        count, separator, names = _as_header(line) if line.strip() else (0, "", [])
        units = any(UNIT_WORDS.intersection(words(name)) for name in names)
        if count and (new := (count > 1, units, 0 if comment else 1)) >= rank:
            best, rank = (Row(index, names), separator), new
    if best is None:
        first = next((line for line in lines if line.strip()), "")
        raise ValueError(
            f"missing a header with names and units, such as delay_us,power_db; found {first[:60]!r}"
        )
    return best


def _rows(lines: list[str], header: Row, separator: str) -> list[Row]:
    """The rows under the header, without comments, empty rows and closing notes."""
    rows = [
        Row(index, cells.split(re.split(r"(?<=\s)[#%] ", line, maxsplit=1)[0], separator))
        for index, line in enumerate(lines[header.line :], header.line + 1)
        if not FILLER.fullmatch(line) and not _is_comment(line)
    ]
    while rows and _is_note(rows[-1].cells):
        rows.pop()
    return rows


def _is_comment(line: str) -> bool:
    """Spreadsheet errors such as ``#N/A`` begin like comments, and must not pass for them."""
    return bool(COMMENT.match(line)) and not re.match(r'\s*"?#(N/A|[A-Z/0]+[!?])', line)


def _is_note(row: list[str]) -> bool:
    """Whether a row is prose, with no number to lose."""
    text = " ".join(row).strip()
    return bool(re.match(r"[^\W\d]{4}", text)) and all(cells.number(cell) is None for cell in row)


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
    # 1.090 is a fraction, unless semicolons or a neighbour such as 710 hint at thousands.
    hundreds = any(re.fullmatch(r"[+-]?[0-9]{3}", text) for text in texts)
    trust_point = separator == "," or (separator != ";" and not hundreds)
    mark, values = next(iter(marks)) if len(marks) == 1 else ".", []
    for row, text in zip(rows, texts, strict=True):
        if len(marks) != 1 and cells.DOUBTFUL.fullmatch(text) and ("," in text or not trust_point):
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
    rows, names = _rows(lines, header, separator), header.cells
    if rows and len(rows[0].cells) == len(names):
        units = rows[0].cells
        if any(map(_is_unit, units)) and all(cells.number(cell) is None for cell in units):
            names = [f"{name} {unit}".strip() for name, unit in zip(names, units, strict=True)]
            rows = rows[1:]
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
