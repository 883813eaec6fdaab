"""Serves the names that the package's ``__init__.py`` lists for type checkers."""

import ast
import importlib
from collections.abc import Callable
from pathlib import Path


def lazily(file: str) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """A module's ``__getattr__``, ``__dir__`` and ``__all__``, from its ``import X as X`` lines.

    The harness's names stay out of ``__all__``, since ``import *`` would then load Lightning.
    """
    homes = {
        alias.name: str(node.module)
        for node in ast.walk(ast.parse(Path(file).read_bytes()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.asname == alias.name
    }

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module 'torchotfs' has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    light = sorted(name for name, home in homes.items() if ".harness" not in home)
    return find, lambda: [*homes, "__version__"], light
