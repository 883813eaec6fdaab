"""Finds the line of a user's own code at which an error arose."""

import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LIBRARIES = (
    Path(__file__).parents[1],
    *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")),
)
HOSTS = ("torchotfs", "torch", "lightning")
"""They call a user's code, so their own lines are never the place to look."""

_named: set[str] = set()


def note_users_module(module: str) -> None:
    """Count the package of ``module`` as the user's, even if it is installed like a library."""
    _named.add(module.partition(".")[0])


def blame(error: BaseException) -> str:
    """The file, line and text of ``error`` if it came from a user's code, or else nothing."""
    for fault in _chain(error):
        places, text = _places(fault), str(fault)
        if fault.__cause__ and (deeper := blame(fault.__cause__)) and deeper in text:
            return deeper
        if isinstance(fault, SyntaxError) and Path(fault.filename or "").is_file():
            places, text = [(str(fault.filename), fault.lineno or 1)], fault.msg
        if places:
            what = f"{type(fault).__name__}: {' '.join(text.split())}".removesuffix(": ")
            return f"{places[-1][0]}, line {places[-1][1]}: {what}"
    return ""


@contextmanager
def kept_whole(in_worker: bool = False) -> Iterator[None]:
    """Save an error that would be lost on its way up.

    Lightning takes ``StopIteration`` for the end of the trials, and a worker hands on only text.
    """
    try:
        yield
    except Exception as error:
        if isinstance(error, StopIteration) or (in_worker and blame(error)):
            raise ValueError(blame(error) or repr(error)) from error
        raise


def _places(error: BaseException) -> list[tuple[str, int]]:
    """The lines that led to ``error`` in a named package, and in the user's files it calls."""
    places: list[tuple[str, int]] = []
    for frame, line in traceback.walk_tb(error.__traceback__):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        path = Path(frame.f_code.co_filename)
        in_library = "site-packages" in path.parts or any(map(path.is_relative_to, LIBRARIES))
        users = package in _named or (places and not in_library)
        if users and package not in HOSTS and path.suffix == ".py":
            places.append((str(path), line))
    return places


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
