"""From the bytes of a table to its cells and numbers, however they were saved."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal

SEPARATORS = ("\t", ";", ",", "|", " ")
"""In the order of trial: a comma may also be a decimal mark, and a space part of a name."""

MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # It begins with the mark of UTF-16.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ("cp1252", "cp850", "mac_roman", "cp932", "gb18030")
"""They differ in µ, ° and dashes. The wrong one gives no unit or number, never another one."""

PLAIN = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", "")
    | {"º": "°", "˚": "°", "“": '"', "”": '"', "’": "'"}
)
NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?")
DOUBTFUL = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A number whose mark may be decimal or may group thousands."""

GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([., '])[0-9]{3}(\1[0-9]{3})*((?!\1)[.,][0-9]*)?")
MAX_NUMBER = 64
"""Characters of a number. A double needs 24."""


def plain(text: str) -> str:
    """``text`` with plain signs and spaces."""
    # Superscripts would become digits, and 10³ would read as 103.
    return unicodedata.normalize("NFKC", re.sub("[²³¹⁰-⁹]", "^", text).translate(PLAIN))


def decodings(data: bytes) -> Iterator[str]:
    """The texts that ``data`` may stand for, the likeliest first, made ``plain``."""
    names = [name for mark, name in MARKED_ENCODINGS if data.startswith(mark)][:1]
    if not names and 8 * data.count(0) > len(data):  # A stray zero byte makes no UTF-16.
        names = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for name in names or ("utf-8", *CODE_PAGES):
        try:
            text = data.decode(name)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            yield plain(text)
        if name == "utf-8":
            return


def split(line: str, separator: str) -> list[str]:
    """The cells of ``line``, without quotes or padding."""
    if separator == " ":
        line = re.sub(r"(?i)\b(los) (path)\b", r"\1_\2", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # A cell too long for the csv module is no name or number either.
        cells = line.split(separator)
    return [cell.strip().strip("'").strip() for cell in cells]


def number(cell: str, decimal_mark: str = ".") -> Decimal | None:
    """The value in ``cell``, if any. ``decimal_mark`` settles only what is ``DOUBTFUL``."""
    if len(cell) > MAX_NUMBER:
        return None
    text = re.sub(r"^([+-]) ", r"\1", cell.lower())
    grouped = GROUPED.fullmatch(text)
    if grouped and not (DOUBTFUL.fullmatch(text) and grouped[1] == decimal_mark):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return Decimal(text) if NUMBER.fullmatch(text) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that ``cells`` use as decimal marks beyond doubt."""
    sure = (cell for cell in cells if not DOUBTFUL.fullmatch(cell))
    return {
        mark for cell in sure for mark in re.findall("[.,]", cell)[-1:] if cell.count(mark) == 1
    }


def convention(column: list[str], marks: set[str], separator: str) -> tuple[str, set[str]]:
    """The decimal mark of a column, and the marks that stay in doubt in numbers like 1,090.

    Args:
        column: Its cells.
        marks: The ``decimal_marks`` of the whole table.
        separator: Between the table's cells.
    """
    own = decimal_marks(column)
    if len(own) == 1:
        return own.pop(), set()
    # Under 310 and 710, 1.090 may well be thousands, unless commas part the cells.
    hundreds = separator != "," and any(re.fullmatch(r"[+-]?[0-9]{3}", cell) for cell in column)
    if len(marks) == 1:
        return next(iter(marks)), marks if hundreds else set()
    return ".", {".", ","} if marks or hundreds or separator == ";" else {","}
