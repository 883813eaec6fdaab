"""Trained predictors on disk. Loading one never runs code from the file."""

import os
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchotfs import __version__
from torchotfs._support.shipped import shipped
from torchotfs._support.text import suggest
from torchotfs.files.atomic import replacing
from torchotfs.predict.learned.gram import LSTMPredictor, TransformerPredictor

FORMAT = 1
KIND = "torchotfs predictor"
OWN_CLASSES: dict[str, type[nn.Module]] = {
    "torchotfs.LSTMPredictor": LSTMPredictor,
    "torchotfs.TransformerPredictor": TransformerPredictor,
}
"""The only classes that a file can ask for."""

MAX_UNPACKED_BYTES = 2**32


def shipped_predictors() -> list[str]:
    """The names that ``load_predictor`` takes."""
    return sorted(path.stem for path in shipped("checkpoints").glob("*.pt"))


def class_name(cls: type) -> str:
    """The name under which a class is stored."""
    own = {known: name for name, known in OWN_CLASSES.items()}
    return own.get(cls, f"{cls.__module__}.{cls.__qualname__}")


def describe(
    predictor: nn.Module, arguments: Mapping[str, Any], recipe: Mapping[str, Any]
) -> dict[str, Any]:
    """What is stored of a predictor: plain values and tensors only."""
    return {
        "kind": KIND,
        "format": FORMAT,
        "class": class_name(type(predictor)),
        "arguments": dict(arguments),
        "recipe": dict(recipe),
        "versions": {"torchotfs": __version__} | {x: version(x) for x in ("torch", "lightning")},
        "weights": {name: x.detach().cpu() for name, x in predictor.state_dict().items()},
    }


def save_predictor(path: Path, description: Mapping[str, Any]) -> None:
    """Write what ``describe`` gave, whole or not at all."""
    with replacing(path) as stream:
        torch.save(dict(description), stream)


def read_checkpoint(path: Path, resumable: bool = False) -> dict[str, Any]:
    """The contents of a ``predictor.pt``, or of a training run's ``last.ckpt``, once checked."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes"
                )
            if archive.testzip():
                raise zipfile.BadZipFile
    except (zipfile.BadZipFile, EOFError) as error:
        raise ValueError(f"{path} is truncated, damaged or not a checkpoint") from error
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch has no one error for a file that it will not read.
        raise ValueError(
            f"{path} is not a torchotfs checkpoint: torch cannot read it as weights alone"
        ) from error
    stored = contents.get("predictor", contents) if isinstance(contents, dict) else None
    if not isinstance(stored, dict) or stored.get("kind") != KIND:
        raise ValueError(f"{path} is not a torchotfs checkpoint")
    if resumable and "optimizer_states" not in contents:
        raise ValueError(f"{path} holds weights alone, not a training checkpoint to resume from")
    if stored.get("format") != FORMAT:
        raise ValueError(
            f"{path} has format {stored.get('format')!r:.20}; this release reads format {FORMAT}"
        )
    return stored


def load_predictor(
    name: str | os.PathLike[str], cls: type[nn.Module] | None = None, **arguments: Any
) -> nn.Module:
    """A trained predictor, on the CPU and ready to predict.

    Args:
        name: ``"lstm"``, ``"transformer"``, or the path of a checkpoint.
        cls: The class to build. Needed for any that is not the package's own: a file never
            chooses what is imported.
        arguments: Further arguments of that class, which a file cannot hold, such as a ``grid``.
    """
    path = shipped("checkpoints") / f"{name}.pt" if name in shipped_predictors() else Path(name)
    if not path.is_file():
        raise ValueError(
            f"no checkpoint {name}; give a file, or {suggest(str(name), shipped_predictors())}"
        )
    stored = read_checkpoint(path)
    make = cls or OWN_CLASSES.get(str(stored.get("class")))
    if make is None:
        raise ValueError(
            f"{path} holds a {stored.get('class')!s:.80}, which is not the package's own; "
            "name that class as class_path, or in Python as cls"
        )
    try:
        if cls is None:
            _check_sizes(make, stored)
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
            predictor = make(**stored["arguments"] | arguments)
            predictor.load_state_dict(stored["weights"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise ValueError(f"{path} does not fit {make.__name__}: {cause:.200}") from error
    if not all(torch.isfinite(x).all() for x in predictor.state_dict().values()):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    return predictor.eval()


def _check_sizes(make: type[nn.Module], stored: Mapping[str, Any]) -> None:
    """Refuse arguments that ask for more memory than the file's own weights take."""
    with torch.device("meta"):
        make(**stored["arguments"]).load_state_dict(stored["weights"], assign=True)
