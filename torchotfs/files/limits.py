"""What every reader does first: bound the size of a file, and name it in each error."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from torchotfs._support.text import printable

FileName: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 2**30
"""An array file on disk. Three ray-traced drives take 60 kB."""

MAX_UNPACKED_BYTES = 2**30
"""The arrays read from one file, once unpacked: 50 minutes' drive of 10 paths, in steps of 1 ms."""

MAX_TABLE_BYTES = 2**22
"""A text table: some 100,000 paths."""

MAX_WORKBOOK_BYTES = 2**25
"""An ``.xlsx`` file, unpacked: the XML around a table of that size."""

MAX_MESSAGE = 400
"""Characters of a message after the file's name, since it may quote the file."""


class RefusedError(ValueError):
    """A reader's own refusal, as against a library's complaint about a damaged file."""


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse ``size`` bytes if they exceed ``limit``."""
    if size > limit:
        shown = f"{min(size, 2**80) / 2**20:,.1f}"  # A damaged shape can overflow a float.
        raise RefusedError(f"{what} {shown} MiB, above the limit of {limit >> 20:,} MiB")


class Budget:
    """Counts unpacked bytes before they are allocated."""

    def __init__(self) -> None:
        self.used = 0

    def take(self, size: int) -> None:
        """Add ``size`` bytes, or refuse them."""
        self.used += size
        check_size("its arrays unpack to", self.used, MAX_UNPACKED_BYTES)


def check_packing(member: zipfile.ZipInfo) -> None:
    """Refuse the methods that Python unpacks without a bound on their output."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RefusedError(f"{member.filename} is packed as NumPy and spreadsheets never pack")


def not_numbers(name: str) -> RefusedError:
    """The error for text, cells, structs, sparse matrices and pickled objects."""
    return RefusedError(f"{name} must be a full array of numbers, not text, cells or objects")


@contextmanager
def reading(name: FileName) -> Iterator[Path]:
    """The path of a file of allowed size. Errors inside become one line that names it."""
    path = Path(name)
    shown = printable(str(path))
    try:
        if not path.exists():
            raise FileNotFoundError(f"{shown}: no such file")
        if not path.is_file():
            raise ValueError("this is a folder" if path.is_dir() else "this is not a regular file")
        if not path.stat().st_size:
            raise ValueError("the file is empty")
        check_size("the file takes", path.stat().st_size, MAX_FILE_BYTES)
        yield path
    except FileNotFoundError:
        raise
    except OSError as error:
        raise ValueError(f"{shown}: cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"{shown}: {printable(str(error))[:MAX_MESSAGE]}") from error
