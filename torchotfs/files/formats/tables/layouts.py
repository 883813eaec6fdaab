"""Tables that lie on their side, and names that spaces have split."""

import re
from collections.abc import Iterable
from itertools import zip_longest

from torchotfs.files.formats.tables import cells
from torchotfs.files.formats.tables.columns import NORMALISED, is_unit, quantity

JOINS = (
    (r"(?i).*", r"(?i)(#|no\.?|number|index|distribution|spectrum|factor|in|of|sight)\b.*|#"),
    (r"(?i)(mean|average|avg\.?|relative|rel\.?|excess|norm(\.|ali[sz]ed))", r".*"),
    (r"(?i)(.* )?(path|tap|cluster)", r"(?i).*(delay|power|gain|doppler|phase).*"),
)
"""Neighbours that may be one name, the likeliest first."""


def as_line(row: Iterable[str], separator: str) -> str:
    """The line that ``cells.split`` takes apart into ``row``."""
    return separator.join(
        '"' + cell.replace('"', '""') + '"' if separator in cell or '"' in cell else cell
        for cell in row
    )


def spaced_names(line: str) -> list[str]:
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


def rejoined(names: list[str], width: int) -> list[str]:
    """``names`` with those like "Mean", "power" made one, until there are ``width`` of them."""
    names = list(names)
    for first, second in JOINS:
        for at in reversed(range(len(names) - 1)):
            left, right = names[at : at + 2]
            if len(names) > width and re.fullmatch(first, left) and re.fullmatch(second, right):
                names[at : at + 2] = [f"{left} {right}"]
    return names


def _count_numbers(row: list[str]) -> int:
    return sum(cells.number(cell) is not None for cell in row)


def _named_rows(lines: list[str], separator: str) -> list[list[str]]:
    rows = [cells.split(line, separator) for line in lines]
    if separator == " ":  # The values are as many as the longest run of numbers.
        width = max(map(_count_numbers, rows), default=0)
        rows = [[" ".join(row[:-width]), *row[-width:]] for row in rows if width]
    # A separator left in a name could pass for that of the upright table.
    return [[re.sub(r"[\t;,|]", " ", row[0]), *row[1:]] for row in rows if any(row[1:])]


def upright(lines: list[str]) -> str | None:
    """The table with a row per path, if ``lines`` have a row per quantity."""
    for separator in cells.SEPARATORS:
        rows = _named_rows(lines, separator)
        counts = {quantity(row[0]): _count_numbers(row) for row in rows}
        # One short row, such as "Tx power (dBm),23", may be a title's.
        found = [count for key in ("delay", NORMALISED, "power_db") if (count := counts.get(key))]
        fits = len(rows) * max(map(len, rows), default=0) <= 4 * sum(map(len, rows))
        if (len(found) > 1 or sum(found) > 2) and fits:
            between = "\t" if separator == " " else separator
            return "\n".join(as_line(row, between) for row in zip_longest(*rows, fillvalue=""))
    return None
