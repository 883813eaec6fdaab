"""Reads the keys of classes from their source, since importing them takes many seconds."""

import ast
import functools
import importlib.util
from pathlib import Path
from typing import Any


def fields(path: str) -> list[str]:
    """The ``model_fields`` of the settings class at a dotted ``path``."""
    module, node = _definition(path)
    if not isinstance(node, ast.ClassDef) or node.name == "Settings":
        return []
    names = [key for base in node.bases for key in fields(f"{module}.{ast.unparse(base)}")]
    for line in node.body:
        if isinstance(line, ast.AnnAssign) and "ClassVar" not in ast.unparse(line.annotation):
            names.append(ast.unparse(line.target))
    return [name for name in dict.fromkeys(names) if not name.startswith("_")]


def arguments(path: str) -> list[str]:
    """Those of the constructor of the class at ``path``."""
    methods = {getattr(line, "name", ""): line for line in _definition(path)[1].body}
    given = methods["__init__"].args
    return [argument.arg for argument in (*given.args[1:], *given.kwonlyargs)]


def constant(path: str) -> Any:
    """The literal at ``path``. A tuple may unpack other constants."""
    module, node = _definition(path)
    if not isinstance(node.value, ast.Tuple):
        return ast.literal_eval(node.value)
    items: list[Any] = []
    for item in node.value.elts:
        if isinstance(item, ast.Starred):
            items += constant(f"{module}.{ast.unparse(item.value)}")
        else:
            items.append(ast.literal_eval(item))
    return tuple(items)


def _definition(path: str) -> tuple[str, Any]:
    """The module and the statement that define a name, wherever it was imported from."""
    module, _, name = path.rpartition(".")
    for node in _statements(module):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if (alias.asname or alias.name) == name:
                    return _definition(f"{node.module}.{alias.name}")
        elif (isinstance(node, ast.ClassDef) and node.name == name) or (
            isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name
        ):
            return module, node
    raise LookupError(f"{module} does not define {name}")


@functools.cache
def _statements(module: str) -> list[ast.stmt]:
    package, *inner = module.split(".")
    found = importlib.util.find_spec(package)  # Asked for a module inside, it would import this.
    path = Path(str(found and found.origin)).parent.joinpath(*inner)
    file = path / "__init__.py" if (path / "__init__.py").is_file() else path.with_suffix(".py")
    return ast.parse(file.read_bytes()).body
