"""Predictors by name, or from a recipe's ``class_path``."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from torchotfs._support.text import suggest
from torchotfs.files.checkpoints import load_predictor, shipped_predictors
from torchotfs.files.settings import Settings
from torchotfs.harness.scenarios.parts import import_class, instantiate, same_weights
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.predict.autoregressive import AR
from torchotfs.predict.bounds.wiener import WienerBound
from torchotfs.predict.esprit.predictor import ESPRIT
from torchotfs.predict.fits.paths import JointPathFit, PathFit
from torchotfs.predict.fits.spectrum import SpectrumFit
from torchotfs.predict.hold import Hold
from torchotfs.predict.recursions.burg import Burg
from torchotfs.predict.recursions.kalman import Kalman
from torchotfs.predict.wrappers import Stacked, Untold

BUILT_IN: dict[str, type[nn.Module]] = {
    "esprit": ESPRIT,
    "esprit_paper": ESPRIT,
    "hold": Hold,
    "ar": AR,
    "burg": Burg,
    "kalman": Kalman,
    "path_fit": PathFit,
    "spectrum_fit": SpectrumFit,
    "wiener_bound": WienerBound,
    "esprit_separate": ESPRIT,
    "path_fit_separate": PathFit,
}


class PredictorSettings(Settings):
    """How to build one method.

    Attributes:
        class_path: Such as ``my_module.MyPredictor``. Importing it runs its code.
        init_args: Arguments of the class, or of the built-in method of the same name.
        checkpoint: A shipped name, or the ``predictor.pt`` of a training run.
        told_noise: Whether it gets the noise that the pilots show, or must estimate it itself.
    """

    class_path: str | None = None
    init_args: dict[str, Any] = {}
    checkpoint: str | None = None
    told_noise: bool = True


def build_predictor(
    name: str,
    settings: PredictorSettings | None,
    scenario: Scenario,
    others: Sequence[str] = (),
    pulse: bool = True,
) -> nn.Module:
    """The predictor ``name``, ready to predict. ``others`` are further names to suggest.

    A class with a ``grid`` or ``carrier_frequency`` argument gets the scenario's. With several
    antennas, ``esprit``, ``path_fit`` and ``spectrum_fit`` fit all pairs at once, and the others
    each on its own. Without a known ``pulse``, ``spectrum_fit`` gets no grid. ``esprit_paper`` is
    ``esprit`` as the paper gives it, with no fallback.
    """
    settings = settings or PredictorSettings()
    if not settings.told_noise:
        return Untold(
            build_predictor(name, settings.changed(told_noise=True), scenario, others, pulse)
        )
    own = import_class(settings.class_path, nn.Module) if settings.class_path else None
    if settings.checkpoint or name in shipped_predictors():
        if settings.init_args:
            raise ValueError(f"predictors.{name}: a checkpoint brings its own init_args")
        return load_predictor(
            settings.checkpoint or name, own, **(from_scenario(own, scenario) if own else {})
        )
    if own and name in BUILT_IN and not issubclass(own, BUILT_IN[name]):
        raise ValueError(f"{name} is a built-in method, so {own.__name__} needs another name")
    joint = scenario.antennas > 1 and own is None
    make = own or (JointPathFit if joint and name == "path_fit" else BUILT_IN.get(name))
    if make is None:
        known = [*BUILT_IN, *shipped_predictors(), *others]
        raise ValueError(f"unknown method {name}; {suggest(name, known)}")
    arguments = settings.init_args
    if name == "esprit_paper":
        if "fallback" in arguments:
            raise ValueError(
                "esprit_paper has no fallback; set predictors.esprit.init_args instead"
            )
        arguments = {"fallback": False, **arguments}
    elif make is WienerBound:
        source = scenario.source
        arguments = {"profile": source.model, "max_doppler": source.max_doppler, **arguments}
    elif make is SpectrumFit:
        own_carrier = {} if pulse else {"grid": None, "carrier_frequency": None}
        arguments = {"joint": joint, **own_carrier, **arguments}
    with same_weights():
        predictor = construct(make, arguments, scenario)
    stacked = joint and name in {"esprit", "esprit_paper"}
    return (Stacked(predictor) if stacked else predictor).eval()


def from_scenario(make: Callable[..., nn.Module], scenario: Scenario) -> dict[str, Any]:
    """The arguments of ``make`` that the scenario supplies."""
    offered = {"grid": scenario.grid, "carrier_frequency": scenario.source.carrier_frequency}
    return {key: x for key, x in offered.items() if key in inspect.signature(make).parameters}


def construct(
    make: Callable[..., nn.Module], arguments: Mapping[str, Any], scenario: Scenario
) -> nn.Module:
    """A predictor from a recipe's ``init_args``, checked to take the predictor's call."""
    predictor = instantiate(make, arguments, from_scenario(make, scenario))
    try:
        inspect.signature(predictor.forward).bind(0, 0, 0, noise_var=0)
    except TypeError:
        raise ValueError(
            f"{type(predictor).__name__}.forward must take (estimates, frames, targets, noise_var)"
        ) from None
    return predictor
