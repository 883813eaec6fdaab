"""Where the recipes and checkpoints that ship with the package lie."""

from pathlib import Path


def shipped(folder: str) -> Path:
    """``recipes`` or ``checkpoints``: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
