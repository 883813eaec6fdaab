"""A run's folder: claimed by one recipe, never overwritten by another, and resumable."""

import hashlib
import importlib.util
import itertools
import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from torchotfs.files import recipes
from torchotfs.files.atomic import write_text
from torchotfs.report.rows import Row

FORMAT = 1
"""Version of ``progress.json`` and of the columns of ``results.csv``."""

OUTPUTS = ("recipe.yaml", "results.csv", "predicted.npz", "predictor.pt", "last.ckpt")
FORMS = ("png", "pdf", "csv")

FILE_KEYS = ("channel", "checkpoint", "start_from", "taps")
"""Under these even a bare word may name a file. Elsewhere it is a method or the like."""


class RunFolder:
    """Where a run writes. Use it in a ``with`` block, which keeps other runs out meanwhile.

    Args:
        out: The folder. By default, the first of ``runs/NAME``, ``runs/NAME-2``, … that is free
            or holds this same run.
        name: Of the run.
        recipe: All of its settings.
        identity: The settings that decide its numbers. Files and users' modules that they name
            count by content.
        writer: Whether this process writes. The others only find the folder that it took.
        figures: The names of those that it will draw.
        defaults: Of the ``identity``, and shaped like it. A stored run that lacks a key had that.

    Attributes:
        points: The rows of each finished point.
    """

    def __init__(
        self,
        out: Path | None,
        name: str,
        recipe: Mapping[str, Any],
        identity: Mapping[str, Any],
        writer: bool = True,
        figures: Collection[str] = (),
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self.recipe = {"format": recipes.FORMAT, **recipe}
        self._identity = json.loads(json.dumps(identity))
        self._defaults = json.loads(json.dumps(defaults))
        self._identity["the contents of its files"] = [_digest(path) for path in _files(identity)]
        self.points: dict[str, list[Row]] = {}
        self._held = ExitStack()
        self._outputs = [*OUTPUTS, *(f"{x}.{form}" for x in figures for form in FORMS)]
        for path in [out] if out else _default_folders(name):
            self.path = path
            conflict = self._read(path) or (self._lock() if writer else self._follow())
            if not conflict:
                return
        raise ValueError(f"{out} holds another run ({conflict}); choose another --out")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._held.close()

    def _lock(self) -> str:
        """Make the folder and take it, or say why not. The system frees it if the run is killed."""
        lock, owner = self.path / ".lock", self.path / ".owner"
        try:
            if not self.path.exists():
                self.path.mkdir(parents=True, exist_ok=True)
                self._held.callback(_remove_if_empty, self.path)
            lock.touch()  # FileLock would take a folder that cannot be written for a busy one.
            self._held.enter_context(FileLock(lock, blocking=False))
            write_text(owner, json.dumps(self._identity))
        except Timeout:
            return "it is running now"
        except OSError as error:
            raise ValueError(f"cannot write to {self.path}: {error.strerror}") from error
        for path in (lock, owner):
            self._held.callback(_remove_if_closed, path)
        return ""

    def _follow(self) -> str:
        """Say so if a run other than this one has taken the folder."""
        try:
            if (self.path / ".owner").read_text() != json.dumps(self._identity):
                with FileLock(self.path / ".lock", blocking=False):
                    pass
        except Timeout:
            return "it is running now"
        except OSError:
            pass
        return ""

    def claim(self) -> None:
        """Store the recipe and the finished points, which makes the folder this run's."""
        points = {key: [asdict(row) for row in rows] for key, rows in self.points.items()}
        state = {"format": FORMAT, "identity": self._identity, "points": points}
        write_text(self.path / "progress.json", json.dumps(state))
        write_text(self.path / "recipe.yaml", recipes.as_yaml(self.recipe))

    def _read(self, path: Path) -> str:
        """Take up the run in ``path``, or say why it is not this one."""
        self.points = {}
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, not a folder")
        if not (path / "progress.json").exists():
            return next(
                (f"it has a {name}" for name in self._outputs if (path / name).exists()), ""
            )
        try:
            state = json.loads((path / "progress.json").read_bytes())
            if state["format"] != FORMAT:
                return f"its format is {state['format']}, not {FORMAT}"
            ours = self._identity
            theirs = _filled(recipes.upgraded(state["identity"]), ours, self._defaults)
            differing = [key for key in theirs | ours if theirs.get(key) != ours.get(key)]
            if differing:
                return f"it differs in {differing[0]}"
            self.points = {
                key: [Row(**row) for row in rows] for key, rows in state["points"].items()
            }
            for row in itertools.chain(*self.points.values()):
                float(row.value + row.low + row.high + row.trials)
        except (ValueError, KeyError, TypeError, AttributeError):
            return "its progress.json is damaged"
        return ""


def _filled(stored: Any, ours: Any, defaults: Any) -> Any:
    """``stored`` with those of ``ours``' keys that did not exist yet, at their ``defaults``."""
    if not all(isinstance(x, dict) for x in (stored, ours, defaults)):
        return stored
    later = {key: defaults[key] for key in ours.keys() & defaults.keys()}
    return later | {key: _filled(x, ours.get(key), defaults.get(key)) for key, x in stored.items()}


def _remove_if_closed(path: Path) -> None:
    """Windows deletes no open file. There, ``FileLock`` removes its own once it lets go."""
    with suppress(PermissionError):
        path.unlink(missing_ok=True)


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        path.rmdir()


def _default_folders(name: str) -> Iterator[Path]:
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{number}") for number in itertools.count(2))


def _files(value: Any, key: str = "") -> Iterator[Path]:
    """The files and the users' modules that plain settings name."""
    if isinstance(value, Mapping):
        for name in ("class_path", "experiment"):
            module = str(value.get(name)).rpartition(".")[0]
            if module and module.split(".")[0] != "torchotfs":
                found = importlib.util.find_spec(module)
                yield from _files(found and found.origin)
        for name, item in value.items():
            yield from _files(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _files(item, key)
    elif isinstance(value, str) and (key in FILE_KEYS or not value.isidentifier()):
        yield from [Path(value)] if os.path.isfile(value) else []  # noqa: PTH113 (It never raises.)


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
