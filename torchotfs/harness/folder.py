"""A run's folder: claimed by one recipe, never overwritten by another, and resumable."""

import hashlib
import itertools
import json
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from torchotfs.files.atomic import write_text
from torchotfs.harness.metrics import Row

FORMAT = 1
"""Version of ``recipe.yaml``, ``progress.json`` and the columns of ``results.csv``."""

OUTPUTS = ("recipe.yaml", "results.csv", "predicted.npz", "predictor.pt", "last.ckpt")


class RunFolder:
    """Where a run writes. Opening it writes nothing.

    Args:
        out: The folder. By default, the first of ``runs/NAME``, ``runs/NAME-2``, … that is free
            or holds this same run.
        name: Of the run.
        recipe: All of its settings.
        identity: The settings that decide its numbers. Files that they name count by content.

    Attributes:
        points: The rows of each finished point.
    """

    def __init__(
        self, out: Path | None, name: str, recipe: Mapping[str, Any], identity: Mapping[str, Any]
    ) -> None:
        self.recipe = {"format": FORMAT, **recipe}
        self._identity = json.loads(json.dumps(identity))
        self._identity["contents of its files"] = [_digest(path) for path in _files(identity)]
        self.points: dict[str, list[Row]] = {}
        for path in [out] if out else _default_folders(name):
            self.path, conflict = path, self._read(path)
            if not conflict:
                return
        raise ValueError(f"{out} holds another run ({conflict}); choose another --out")

    def create(self) -> None:
        """Make the folder, and find out now if it cannot be written to."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise ValueError(f"cannot write to {self.path}: {error.strerror}") from error

    def claim(self) -> None:
        """Store the recipe and the finished points, which makes the folder this run's."""
        self.create()
        points = {key: [asdict(row) for row in rows] for key, rows in self.points.items()}
        state = {"format": FORMAT, "identity": self._identity, "points": points}
        write_text(self.path / "progress.json", json.dumps(state))
        text = yaml.safe_dump(self.recipe, sort_keys=False, default_flow_style=None, width=100)
        write_text(self.path / "recipe.yaml", text)

    def _read(self, path: Path) -> str:
        """Take up the run in ``path``, or say why it is not this one."""
        if path.exists() and not path.is_dir():
            raise ValueError(f"{path} is a file, not a folder")
        if not (path / "progress.json").exists():
            return next((f"it has a {name}" for name in OUTPUTS if (path / name).exists()), "")
        try:
            state = json.loads((path / "progress.json").read_bytes())
            if state["format"] != FORMAT:
                return f"its format is {state['format']}, not {FORMAT}"
            theirs = state["identity"]
            # A key that the stored run lacks came with a later release, so it cannot differ.
            differing = [key for key in theirs if theirs[key] != self._identity.get(key)]
            if differing:
                return f"it differs in {differing[0]}"
            self.points = {
                key: [Row(**row) for row in rows] for key, rows in state["points"].items()
            }
        except (ValueError, KeyError, TypeError, AttributeError):
            return "its progress.json is damaged"
        return ""


def _default_folders(name: str) -> Iterator[Path]:
    yield Path("runs", name)
    yield from (Path("runs", f"{name}-{number}") for number in itertools.count(2))


def _files(value: Any) -> Iterator[Path]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _files(item)
    elif isinstance(value, str) and 0 < len(Path(value).suffix) <= 5 and Path(value).is_file():
        yield Path(value)


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
