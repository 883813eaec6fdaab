"""Rows that sum a table up, and are no paths."""

import math
import re
import warnings
from collections.abc import Sequence

from torchotfs.files.formats.tables import cells
from torchotfs.files.formats.tables.columns import NAMES, UNIT_WORDS, words
from torchotfs.files.formats.tables.fading import MARKED, Table
from torchotfs.files.formats.tables.header import Row

TOTAL = r"(sub|grand)?totale?s?|sum(s|me|a|mary)?|somme|gesamt\w*|overall|σ|合计|总计|合計"
STATISTIC = (
    rf"{TOTAL}|means?|averages?|avg|median|(max|min)(imum)?|rms|spread|std?(dev)?|deviation"
    r"|variance|count|coherence|mittel(wert)?|durchschnitt|moyenne|promedio|平均值?"
)
QUALIFIER = (
    r"grand|sub|of|in|all|the|weighted|normalised|excess|relative|received|rx|linear|standard|dev"
    r"|root|square|number|value|row|channel|bandwidth|time|energy|paths?|taps?|[km]hz|\d+"
)
WORD = "|".join([STATISTIC, QUALIFIER, *NAMES, *sorted(UNIT_WORDS)])

MENTIONED = re.compile(rf"(?<![^\W_])({STATISTIC})(?![^\W_])")
SUMMED = re.compile(rf"\b({TOTAL})\b")
KNOWN = re.compile(WORD)


def _texts(row: Row, separator: str) -> list[str]:
    """Its cells that are no numbers, in lower case and with camel case parted."""
    texts = [cell for cell in row.cells if cell and cells.number(cell) is None]
    texts = [" ".join(texts)] if separator == " " else texts
    return [re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=RMS)", " ", text).lower() for text in texts]


def _label(row: Row, separator: str) -> str:
    """The words of a cell that names a statistic and nothing else, if there is one."""
    for text in _texts(row, separator):
        if MENTIONED.search(text) and all(map(KNOWN.fullmatch, words(text))):
            return " ".join(words(text))
    return ""


def is_summary(row: Row, separator: str) -> bool:
    """Whether a row is labelled like ``Total``, ``Mean`` or ``RMS delay spread (ns)``."""
    return bool(_label(row, separator))


def without_summaries(rows: list[Row], separator: str) -> list[Row]:
    """``rows`` without totals, and without other statistics that open or close them.

    A word such as ``average`` that also stands among the paths describes them.
    """
    labels = [_label(row, separator) for row in rows]
    if not (plain := [at for at, label in enumerate(labels) if not label]):
        return rows
    among = {label for label in labels[plain[0] : plain[-1]] if not SUMMED.search(label)}
    return [row for row, label in zip(rows, labels, strict=True) if label in {"", *among}]


def warn_of_last_row(rows: Sequence[Row], table: Table, separator: str) -> None:
    """Warn if the last path may be a summary: by its words, by lacking an index, or by its sums."""
    *others, last = rows
    said = [any(map(MENTIONED.search, _texts(row, separator))) for row in rows[::-1]]
    worded = others and said[0] and not any(said[1:])
    unnumbered = any(
        cell
        and not re.search(r"\d", cell)
        and not MARKED.fullmatch(" ".join(words(cell)))
        and all(row.cells[at : at + 1] == [str(n)] for n, row in enumerate(others, first))
        for at, cell in enumerate(last.cells if len(others) > 1 else ())
        for first in (0, 1)
    )
    summed = len(others) > 3 and any(
        all(
            x[-1] and math.isclose(x[-1] * count, sum(x[:-1]), rel_tol=1e-4) for x in table.values()
        )
        for count in (1, len(others))
    )
    if worded or unnumbered or summed:
        shown = " ".join(last.cells).strip()[:40]
        message = f"{shown!r} is read as the last path; remove it if it sums up the others"
        warnings.warn(message, stacklevel=2)
