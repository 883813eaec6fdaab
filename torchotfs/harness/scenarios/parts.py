"""A part of the link as a recipe gives it: a built-in name, or a class with its arguments."""

import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

import torch
from pydantic import PlainSerializer, PlainValidator

import torchotfs
from torchotfs._support.blame import blame, note_users_module
from torchotfs._support.text import suggest
from torchotfs.files.settings import Settings, refuse_unknown_arguments

T = TypeVar("T")

DATA_SUFFIXES = ("csv", "tsv", "txt", "xlsx", "npz", "npy", "mat", "h5", "hdf5")


class _Entry(Settings):
    class_path: str
    init_args: dict[str, Any] = {}


class ClassPath(str):
    """A class in the place of a name. As text it labels results, as in ``mine.Filter(order=3)``."""

    entry: _Entry


def as_part(value: Any) -> str:
    """A name as it is, and a ``ClassPath`` of a dotted name or of a ``class_path`` section."""
    if isinstance(value, ClassPath) or (isinstance(value, str) and not _names_a_class(value)):
        return value
    if not isinstance(value, str | dict):
        raise ValueError(f"expected a name or a class_path, got {value!r:.60}")
    entry = _Entry.parse({"class_path": value} if isinstance(value, str) else value)
    arguments = ", ".join(f"{key}={x}" for key, x in entry.init_args.items())
    part = ClassPath(f"{entry.class_path}({arguments})" if arguments else entry.class_path)
    part.entry = entry
    return part


def as_plain(part: str) -> Any:
    """What a resolved recipe holds of a part. Under ``class_path``, a module counts by content."""
    return part.entry.model_dump() if isinstance(part, ClassPath) else part


def part_type(names: Mapping[str, Any] | None = None) -> tuple[PlainValidator, PlainSerializer]:
    """The annotations of a key that takes a class, or one of ``names``. By default, any name."""

    def checked(value: Any) -> str:
        part = as_part(value)
        if names is not None and not isinstance(part, ClassPath) and part not in names:
            raise ValueError(f"{part!r} is neither built in nor a class; {suggest(part, names)}")
        return part

    return PlainValidator(checked), PlainSerializer(as_plain)


AnyPart = Annotated[str, *part_type()]


def _names_a_class(text: str) -> bool:
    """``mine.Channel`` does, and ``paths.csv`` does not."""
    *package, name = text.split(".")
    dotted = bool(package) and all(word.isidentifier() for word in (*package, name))
    return dotted and name.lower() not in DATA_SUFFIXES and not os.path.isfile(text)  # noqa: PTH113


def import_class(class_path: str, base: type[T]) -> type[T]:
    """The subclass of ``base`` at ``class_path``, installed or in the working folder."""
    module, _, name = class_path.rpartition(".")
    if module.startswith("torchotfs.") and name in torchotfs.__all__:
        module = "torchotfs"  # A stored recipe may name the place that it had in its release.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    note_users_module(module)
    try:
        found = getattr(importlib.import_module(module), name)
    except Exception as error:  # A user's module can fail in any way.
        cause = blame(error) or error
        raise ValueError(f"class_path {class_path} cannot be imported: {cause}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"class_path {class_path} must name a subclass of {base.__name__}")
    note_users_module(found.__module__)
    return found


def class_of(part: str, names: Mapping[str, Any], base: type) -> tuple[type, dict[str, Any]]:
    """The class that ``part`` stands for, and its ``init_args``."""
    if isinstance(part, ClassPath):
        return import_class(part.entry.class_path, base), part.entry.init_args
    return names[part], {}


def arguments_of(cls: type) -> set[str]:
    """The names that its constructor takes, with those that it passes on to its parents'."""
    names: set[str] = set()
    for parent in cls.__mro__:
        if "__init__" in vars(parent):
            parameters = inspect.signature(vars(parent)["__init__"]).parameters
            names |= parameters.keys()
            if not any(x.kind is x.VAR_KEYWORD for x in parameters.values()):
                break
    return names


def build_part(part: str, names: Mapping[str, Any], base: type, **offered: Any) -> Any:
    """An instance, which also gets those of the ``offered`` arguments that it has a name for."""
    cls, arguments = class_of(part, names, base)
    taken = {key: offered[key] for key in offered.keys() & arguments_of(cls)}
    with same_weights():
        return instantiate(cls, arguments, taken)


def instantiate(
    make: Callable[..., T], arguments: Mapping[str, Any], supplied: Mapping[str, Any]
) -> T:
    """``make`` with a recipe's ``init_args``, which overrule what the scenario has ``supplied``."""
    refuse_unknown_arguments(f"the init_args of {make.__name__}", dict(arguments), make)
    try:
        return make(**{**supplied, **arguments})
    except TypeError as error:
        cause = blame(error) or error
        raise ValueError(f"the init_args of {make.__name__} do not fit: {cause}") from error


@contextmanager
def same_weights() -> Iterator[None]:
    """Untrained weights must be the same in every process and every run."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield
