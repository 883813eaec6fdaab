"""Where the recipes and checkpoints that ship with the package lie."""

import difflib
from collections.abc import Iterable
from pathlib import Path


def shipped(folder: str) -> Path:
    """``recipes`` or ``checkpoints``: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown ``name``: the nearest known one, or all of them."""
    names = sorted(known)
    near = difflib.get_close_matches(name, names, 1)
    return f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}"
