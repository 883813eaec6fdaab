"""Tables with a row per path, as text or in a workbook."""

import math
import re
from pathlib import Path

from torchotfs.files import limits
from torchotfs.files.formats.tables import cells, layouts, summaries, xlsx
from torchotfs.files.formats.tables.columns import (
    Column,
    is_unit,
    quantity,
    read_header,
    with_unit,
)
from torchotfs.files.formats.tables.fading import Cell, Table, with_fading
from torchotfs.files.formats.tables.header import COMMENT, NoTableError, Row, find_header

REMARK = re.compile(r"(?<=\s)[#%] ")
FILLER = re.compile(r"""[\s,;|:+="'`_-]*""")
"""An empty row, a rule drawn across the table, or the end of a Markdown fence."""

QUOTED = re.compile(r'(?<![^\n\t,;])"[^"\s,;](?:[^"]|""){0,400}?(?<![\n\t,;"])"(?![^\n\t,;])')
"""A cell in quotes, which may hold line breaks. A lone quote is a ditto mark."""

WITH_UNIT = re.compile(r"(.{0,63}[0-9]) ?([^\d.,]{1,16})")

MAX_POWER_DB = 1000
"""Beyond this a power is a mistake, and its square would soon overflow."""


def _rows(lines: list[str], header: Row, separator: str) -> list[Row]:
    """The rows under the header, without comments, empty rows, closing notes and summaries."""
    rows = [
        Row(index, cells.split(REMARK.split(line, maxsplit=1)[0], separator))
        for index, line in enumerate(lines[header.line :], header.line + 1)
        if not FILLER.fullmatch(line) and not _is_comment(line)
    ]
    for at in reversed(range(len(rows))):
        if _is_note(rows[at].cells, len(header.cells)):
            del rows[at]
        elif not summaries.is_summary(rows[at], separator):
            break
    return summaries.without_summaries(rows, separator)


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


def _parse(lines: list[str], notes: str = "") -> Table:
    header, separator = find_header(lines)
    rows = _rows(lines, header, separator)
    if separator == " " and rows:
        width = max(len(row.cells) for row in rows)
        header = Row(header.line, layouts.rejoined(header.cells, width))
    names, rows = _gather_units(header.cells, rows)
    columns = read_header(names)
    if not rows:
        raise ValueError(f"no rows under the header on line {header.line}")
    for row in rows:
        _check_width(row, header, separator)
    limits.check_size("its cells take", len(rows) * len(names), limits.MAX_TABLE_BYTES)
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
    summaries.warn_of_last_row(rows, table, separator)
    filled = {at for row in rows for at, cell in enumerate(row.cells) if cell}
    others = [
        [Cell(row.line, name, "".join(row.cells[at : at + 1])) for row in rows]
        for at, name in enumerate(names)
        if at in filled and at not in used
    ]
    inside = {header.line, *(row.line for row in rows)}
    prose = [
        "".join(REMARK.split(line)[1:]) if index in inside else line
        for index, line in enumerate(lines, 1)
    ]
    return with_fading(table, others, "\n".join([*prose, notes]))


def _lines(text: str) -> list[str]:
    """A row on each. Empty ones follow a row whose cells held breaks, to keep the numbering."""
    text = QUOTED.sub(lambda cell: cell[0].replace("\n", "\r"), re.sub(r"\r\n?", "\n", text))
    rows = text.split("\n")
    return [x for row in rows for x in (row.replace("\r", " "), *[""] * row.count("\r"))]


def parse_table(text: str) -> Table:
    """The columns of a table by quantity, in the units of ``columns.UNITS``."""
    lines = _lines(text)
    try:
        return _parse(lines)
    except ValueError:
        if (turned := layouts.upright([x for x in lines if not _is_comment(x)])) is None:
            raise
    try:
        return _parse(turned.split("\n"), text)
    except ValueError as error:
        raise ValueError(re.sub("^line", "column", str(error))) from error


def _from_workbook(path: Path) -> Table:
    tables, errors = {}, []
    for name, text in xlsx.read_sheets(path).items():
        try:
            tables[name] = parse_table(cells.plain(text))
        except ValueError as error:
            if not isinstance(error, NoTableError) and re.search(r"\d\t+-?\d", text):
                raise ValueError(f"sheet {name!r}: {error}") from error
            errors.append(f"sheet {name!r}: {error}")
    if len(tables) > 1:
        raise ValueError(f"the sheets {', '.join(map(repr, tables))} each hold a table; keep one")
    if not tables:
        raise ValueError("; ".join(errors) or "the workbook has no sheet")
    return tables.popitem()[1]


def read_table(path: Path) -> Table:
    """The same from a workbook, or from text in any common encoding."""
    limits.check_size("the table takes", path.stat().st_size, limits.MAX_TABLE_BYTES)
    data, errors = path.read_bytes(), []
    if data.startswith(b"PK\3\4"):
        return _from_workbook(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted spreadsheet; save it as .xlsx or .csv")
    for text in cells.decodings(data):
        try:
            return parse_table(text)
        except ValueError as error:
            errors.append(error)
    zero = f" (byte {data.index(0)} is zero)" if 0 in data else ""
    raise errors[0] if errors else ValueError(f"neither a text table, nor a file of arrays{zero}")
