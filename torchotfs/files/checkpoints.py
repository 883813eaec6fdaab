"""Trained predictors on disk. Loading one never runs code from the file."""

import inspect
import os
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchotfs import __version__
from torchotfs._support import checks
from torchotfs._support.shipped import shipped
from torchotfs._support.text import suggest
from torchotfs.files.atomic import replacing
from torchotfs.predict.learned.gram import LSTMPredictor, TransformerPredictor
from torchotfs.predict.learned.sequence import SequenceLSTM, SequenceTransformer

FORMAT = 1
KIND = "torchotfs predictor"
OWN_CLASSES: dict[str, type[nn.Module]] = {
    "torchotfs.LSTMPredictor": LSTMPredictor,
    "torchotfs.TransformerPredictor": TransformerPredictor,
    "torchotfs.SequenceLSTM": SequenceLSTM,
    "torchotfs.SequenceTransformer": SequenceTransformer,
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


def write_checkpoint(path: Path, description: Mapping[str, Any]) -> None:
    """Write what ``describe`` gave, whole or not at all."""
    with replacing(path) as stream:
        torch.save(dict(description), stream)


def save_predictor(
    path: str | os.PathLike[str], predictor: nn.Module, arguments: Mapping[str, Any] | None = None
) -> None:
    """Write a predictor for ``load_predictor`` and recipes' ``checkpoint``, whole or not at all.

    Args:
        path: Used as it is; no suffix is added.
        predictor: Of the package's classes or your own.
        arguments: Those with which its class builds it: numbers, text, lists and dicts. Without
            them, each is read from the attribute of the same name. A ``grid`` is never stored.
    """
    cls = type(checks.instance("predictor", predictor, nn.Module, "a module"))
    found = dict(_attributes(predictor) if arguments is None else arguments)
    supplied = {"grid": found.pop("grid", getattr(predictor, "grid", None))}
    supplied = supplied if "grid" in inspect.signature(cls).parameters else {}
    stored = describe(predictor, {name: _plain(name, x) for name, x in found.items()}, {})
    if not all(torch.isfinite(x).all() for x in stored["weights"].values()):
        raise ValueError("the predictor holds weights that are NaN or infinite")
    _rebuilt(cls, stored, supplied, "the predictor, with these arguments,")
    write_checkpoint(Path(path), stored)


def _attributes(predictor: Any) -> dict[str, Any]:
    """The arguments of its class, as it keeps them."""
    parameters = inspect.signature(type(predictor)).parameters.values()
    names = [x.name for x in parameters if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
    kept = {name: getattr(predictor, name) for name in names if hasattr(predictor, name)}
    # These two keep theirs in their layers.
    if isinstance(predictor, LSTMPredictor):
        kept["layers"] = predictor.lstm.num_layers
    elif isinstance(predictor, TransformerPredictor):
        first: Any = predictor.layers[0]
        kept |= {"layers": len(predictor.layers) - 1, "heads": first.self_attn.num_heads}
    if missing := [name for name in names if name not in {*kept, "grid"}]:
        raise ValueError(
            f"{type(predictor).__name__} has no attribute {missing[0]}; keep each argument as an "
            "attribute of its name, or pass them as arguments={...}"
        )
    return {name: kept[name] for name in names if name in kept}


def _plain(name: str, value: Any) -> Any:
    """``value`` in the types that torch reads back without running code."""
    if type(value) in (list, tuple):
        return type(value)(_plain(name, x) for x in value)
    if isinstance(value, Mapping):
        return {_plain(name, key): _plain(name, x) for key, x in value.items()}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise ValueError(
        f"the argument {name} is a {type(value).__name__}, which a checkpoint cannot hold; pass "
        "numbers, text, lists or dicts as arguments={...}"
    )


def locate(name: str | os.PathLike[str]) -> Path:
    """The file of a shipped name or a path."""
    path = shipped("checkpoints") / f"{name}.pt" if name in shipped_predictors() else Path(name)
    if not path.is_file():
        raise ValueError(
            f"no checkpoint {name}; give a file, or {suggest(str(name), shipped_predictors())}"
        )
    return path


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
    path = locate(name)
    stored = read_checkpoint(path)
    make = cls or OWN_CLASSES.get(str(stored.get("class")))
    if make is None:
        raise ValueError(
            f"{path} holds a {stored.get('class')!s:.80}, which is not the package's own; "
            "name that class as class_path, or in Python as cls"
        )
    predictor = _rebuilt(make, stored, arguments, str(path), trusted=cls is not None)
    if not all(torch.isfinite(x).all() for x in predictor.state_dict().values()):
        raise ValueError(f"{path} holds weights that are NaN or infinite")
    return predictor.eval()


def _rebuilt(
    make: type[nn.Module],
    stored: Mapping[str, Any],
    arguments: dict[str, Any],
    what: str,
    trusted: bool = True,
) -> nn.Module:
    try:
        if not trusted:
            _check_sizes(make, stored)
        with torch.random.fork_rng(devices=[]), torch.device("cpu"), torch.inference_mode(False):
            predictor = make(**stored["arguments"] | arguments)
            predictor.load_state_dict(stored["weights"])
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        cause = str(error).strip().splitlines()[-1].strip()
        raise ValueError(f"{what} does not fit {make.__name__}: {cause:.200}") from error
    return predictor


def _check_sizes(make: type[nn.Module], stored: Mapping[str, Any]) -> None:
    """Refuse arguments that ask for more memory than the file's own weights take."""
    with torch.device("meta"):
        make(**stored["arguments"]).load_state_dict(stored["weights"], assign=True)
