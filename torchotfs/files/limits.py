"""What every reader does first: bound the size of a file, and name it in each error."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

FileName: TypeAlias = str | os.PathLike[str]

MAX_FILE_BYTES = 2**30
"""An array file on disk. Three ray-traced drives take 60 kB."""

MAX_UNPACKED_BYTES = 2**30
"""The arrays read from one file, once unpacked: an hour's drive of 10 paths at 1 ms steps."""

MAX_TABLE_BYTES = 2**22
"""A text table: some 100,000 paths."""

MAX_MESSAGE = 400
"""Characters of a message after the file's name, since it may quote the file."""


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse ``size`` bytes if they exceed ``limit``."""
    if size > limit:
        raise ValueError(f"{what} {size / 2**20:,.1f} MiB, above the limit of {limit >> 20:,} MiB")


def one_line(text: str) -> str:
    """``text`` without line breaks or terminal controls."""
    return "".join(char if char.isprintable() else " " for char in text)


@contextmanager
def reading(name: FileName) -> Iterator[Path]:
    """The path of a file of allowed size. Errors inside become one line that names it."""
    path = Path(name)
    shown = one_line(str(path))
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
        raise ValueError(f"{shown}: {one_line(str(error))[:MAX_MESSAGE]}") from error
