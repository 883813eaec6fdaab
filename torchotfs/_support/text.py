"""Pieces of messages that quote a user's words."""

import difflib
from collections.abc import Collection, Iterable


def printable(text: str) -> str:
    """``text`` on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in text)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown ``name``: the nearest known one, or all of them."""
    names = sorted(known)
    # A shipped recipe is also near its name without the folder.
    spellings = {part.lower(): x for x in names for part in (x.rpartition("/")[2], x)}
    near = [spellings[x] for x in difflib.get_close_matches(name.lower(), spellings, 1)]
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}"


def refuse_unknown_keys(keys: Iterable[object], known: Collection[str], where: str = "") -> None:
    """Raise for the first of ``keys`` that is not ``known``, in the section ``where``."""
    for key in keys:
        if key not in known:
            section = f"{where}: " if where else ""
            raise ValueError(f"{section}unknown key {key}; {suggest(str(key), known)}")
