"""The sheets of an ``.xlsx`` workbook as text tables. No formula or macro is run."""

import warnings
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchotfs.files import limits
from torchotfs.files.formats.tables.layouts import as_line

WORKBOOK = "xl/workbook.xml"
"""The member by which a workbook differs from other zip archives."""


def _cell(value: Any, formula: Any) -> str:
    if isinstance(value, float) and not value.is_integer():
        # With no decimal mark, 1.234 cannot be mistaken for thousands.
        number = Decimal(repr(value))
        exponent = int(number.as_tuple().exponent)
        return f"{number.scaleb(-exponent)}e{exponent}"
    # A formula that was never computed must not pass for an empty cell.
    shown = formula if value is None else value
    return "" if shown is None else " ".join(str(shown).split())


def _sheets(values: Any, formulas: Any) -> dict[str, str]:
    texts, size = {}, 0
    for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
        lines = []
        sheet.reset_dimensions()  # Some writers state a size that leaves rows out.
        twin.reset_dimensions()
        for pair in zip(sheet.values, twin.values, strict=True):
            lines.append(as_line(map(_cell, *pair), "\t"))
            size += len(lines[-1]) + 1
            limits.check_size("its sheets take", size, limits.MAX_TABLE_BYTES)
        texts[sheet.title] = "\n".join(lines)
    return texts


def read_sheets(path: Path) -> dict[str, str]:
    """Each sheet by name, with a line per row and tabs between cells."""
    import openpyxl  # It would slow down importing the package.

    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        for member in members:
            limits.check_packing(member)
        size = sum(member.file_size for member in members)
        limits.check_size("the workbook unpacks to", size, limits.MAX_WORKBOOK_BYTES)
        with (
            warnings.catch_warnings(action="ignore"),  # Of styles and extensions that it drops.
            path.open("rb") as stream,  # Given a name, openpyxl goes by its suffix.
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as values,
            closing(openpyxl.load_workbook(stream, read_only=True)) as formulas,
        ):
            return _sheets(values, formulas)
    except limits.RefusedError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl raise many kinds on damage.
        raise ValueError(f"damaged .xlsx file ({error})") from error
