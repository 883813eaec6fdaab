"""Predictors by name, or from a recipe's ``class_path``."""

import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from torchotfs._support.shipped import suggest
from torchotfs.files.checkpoints import load_predictor, shipped_predictors
from torchotfs.harness.scenario import Scenario
from torchotfs.harness.settings import Settings
from torchotfs.predict.autoregressive import AR
from torchotfs.predict.esprit import ESPRIT
from torchotfs.predict.hold import Hold
from torchotfs.predict.joint import JointPathFit, Stacked
from torchotfs.predict.path_fit import PathFit

T = TypeVar("T")

BUILT_IN: dict[str, Callable[..., nn.Module]] = {
    "esprit": ESPRIT,
    "hold": Hold,
    "ar": AR,
    "path_fit": PathFit,
    "esprit_separate": ESPRIT,
    "path_fit_separate": PathFit,
}


class PredictorSettings(Settings):
    """How to build one method.

    Attributes:
        class_path: Such as ``my_module.MyPredictor``. Importing it runs its code.
        init_args: Arguments of the class, or of the built-in method of the same name.
        checkpoint: A shipped name, or the ``predictor.pt`` of a training run.
    """

    class_path: str | None = None
    init_args: dict[str, Any] = {}
    checkpoint: str | None = None


def import_class(class_path: str, base: type[T]) -> type[T]:
    """The subclass of ``base`` at ``class_path``, installed or in the working folder."""
    module, _, name = class_path.rpartition(".")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ValueError(f"class_path {class_path} cannot be imported: {error}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"class_path {class_path} must name a subclass of {base.__name__}")
    return found


def build_predictor(
    name: str, settings: PredictorSettings | None, scenario: Scenario, others: Sequence[str] = ()
) -> nn.Module:
    """The predictor ``name``, ready to predict. ``others`` are further names to suggest.

    A class with a ``grid`` or ``carrier_frequency`` argument gets the scenario's. With several
    antennas, ``esprit`` and ``path_fit`` fit all pairs at once, and the others each on its own.
    """
    settings = settings or PredictorSettings()
    own = import_class(settings.class_path, nn.Module) if settings.class_path else None
    if settings.checkpoint or (own is None and name in shipped_predictors()):
        return load_predictor(settings.checkpoint or name, own)
    joint = scenario.antennas > 1 and own is None
    make = own or (JointPathFit if joint and name == "path_fit" else BUILT_IN.get(name))
    if make is None:
        known = [*BUILT_IN, *shipped_predictors(), *others]
        raise ValueError(f"unknown method {name}; {suggest(name, known)}")
    signature, arguments = inspect.signature(make), dict(settings.init_args)
    if "grid" in signature.parameters:
        arguments["grid"] = scenario.grid
    if "carrier_frequency" in signature.parameters:
        arguments.setdefault("carrier_frequency", scenario.source.carrier_frequency)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"predictors.{name}.init_args: {error}") from None
    # Untrained weights must be the same in every process and every run.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        predictor = make(**arguments)
    return (Stacked(predictor) if joint and name == "esprit" else predictor).eval()
