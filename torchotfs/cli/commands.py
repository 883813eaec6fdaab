"""From parsed arguments to a run."""

import argparse
import ctypes
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchotfs._support.text import refuse_unknown_keys
from torchotfs.cli import catalogue
from torchotfs.cli.keys import expand_sweeps, experiment_keys, prediction_keys, refuse_mistyped
from torchotfs.cli.progress import progress_bars
from torchotfs.files.recipes import is_stored, load_recipe, overridden, parse_yaml

if TYPE_CHECKING:
    from torchotfs.harness.runner import Outcome

ON_PATHS, ON_DRIVES = {"target": [5, 0], "trials": 32}, {"target": [5, 0], "trials": 8}
ON_FADING = {"target": [1, 0], "trials": 8}
"""The demo's keys. Clustered paths cut a predictor's reach, and make each fit far slower."""

ON_STATE = ON_FADING | {
    "decode": True,
    "tpnr_db": 15,
    "methods": ["spectrum_fit", "hold", "ar", "esprit", "perfect"],
}


def run(options: argparse.Namespace, rest: Sequence[str]) -> None:
    """Carry out a command. ``rest`` holds the overrides of its recipe."""
    if options.command == "recipes":
        if rest:
            raise ValueError(f"unexpected argument {rest[0]}; recipes takes only a name")
        print(catalogue.listing() if options.name is None else catalogue.description(options.name))
        return
    _keep_freed_memory()
    overrides = _overrides(rest)
    if options.seed is not None:
        overrides["seed"] = parse_yaml(options.seed, "--seed")
    jobs = {
        "demo": _demo,
        "predict": _predict,
        "track": _track,
        "evaluate": _evaluate,
        "train": _train,
    }
    if outcome := jobs[options.command](options, overrides):
        from torchotfs.cli.printing import print_outcome

        print_outcome(outcome)


def _overrides(words: Sequence[str]) -> dict[str, Any]:
    overrides = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not key.startswith("--"):
            raise ValueError(f"unexpected argument {word}; a recipe's key is set as --key value")
        if not equals:
            raise ValueError(f"{key} needs a value")
        top, dot, inner = key[2:].partition(".")
        overrides[top.replace("-", "_") + dot + inner] = parse_yaml(text, key)
    return _with_arguments(overrides)


def _with_arguments(overrides: dict[str, Any]) -> dict[str, Any]:
    """Lets ``--equaliser mine.Mine --equaliser.init_args.order 3`` mean what it says."""
    classes = {
        key: {"class_path": value}
        for key, value in overrides.items()
        if isinstance(value, str) and any(x.startswith(f"{key}.init_args") for x in overrides)
    }
    return classes | {key: value for key, value in overrides.items() if key not in classes}


def _demo(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    if options.channel is not None:
        overrides = _with_arguments(overrides | {"channel": options.channel})
    if options.to:
        overrides["target"] = options.to
    known = [key for kind in ("demo", "measured") for key in experiment_keys(kind) or ()]
    if "experiment" not in overrides:
        refuse_unknown_keys(overridden({}, overrides), known)
    expand_sweeps(overrides, overrides)
    name, keys = _demo_for(overrides)
    return _experiment(name, options.out, overrides, _without_rivals(keys, overrides))


def _demo_for(overrides: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The recipe and the keys that suit the channel."""
    from torchotfs.channel.models.drive import Drive
    from torchotfs.channel.models.paths import Paths
    from torchotfs.harness.scenarios.channel_keys import UMA, ChannelKeys

    own = {
        key: x for key, x in overridden({}, overrides).items() if key in ChannelKeys.model_fields
    }
    keys = ChannelKeys.parse({k: x[0] if isinstance(x, list) and x else x for k, x in own.items()})
    if keys.recorded or keys.channel in UMA:
        return "compare/measured", ON_STATE
    if isinstance(keys.opened, Paths | Drive):
        return "compare/demo", ON_PATHS if isinstance(keys.opened, Paths) else ON_DRIVES
    return "compare/demo", ON_FADING if getattr(keys.opened, "rays", 1) > 1 else {}


def _predict(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    refuse_unknown_keys(overridden({}, overrides), prediction_keys(of_taps=bool(options.to)))
    expand_sweeps(overrides, overrides)
    from torchotfs.harness.prediction import predict_state, predict_taps

    predict = predict_taps if options.to else predict_state
    wanted = options.to or options.ahead
    return predict(options.file, wanted, options.predictor, options.out, overrides)


def _track(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    overrides["channel"] = options.drive
    if options.tpnr is not None:
        overrides["tpnr_db"] = options.tpnr
    return _experiment("compare/track", options.out, overrides)


def _evaluate(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    if options.trials is not None:
        overrides["trials"] = parse_yaml(options.trials, "--trials")
    return _experiment(options.recipe, options.out, overrides)


def _experiment(
    name: str, out: Path | None, flags: dict[str, Any], suited: dict[str, Any] | None = None
) -> "Outcome | None":
    """Run a recipe with the user's ``flags``, and any keys that the command finds ``suited``."""
    overrides = (suited or {}) | flags
    recipe = _recipe(name, overrides)
    if "." not in str(recipe.get("experiment")):  # A user's own may give such keys other meanings.
        recipe = _without_rivals(recipe, overrides)
    from torchotfs.harness.runner import evaluate

    written = Path(name).is_file() and not is_stored(recipe)  # Or its keys are not the user's.
    given = recipe if written else overridden({}, flags)
    with progress_bars() as progress:
        return evaluate(recipe, out, Path(name).stem, progress, given)


def _recipe(name: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Comes before the slow imports, so that a mistake shows soon."""
    recipe = load_recipe(name, overrides)
    refuse_mistyped(recipe)
    expand_sweeps(recipe, overrides)
    return recipe


def _without_rivals(keys: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    from torchotfs.files.settings import displaced

    return {key: value for key, value in keys.items() if key not in displaced(overrides)}


def _train(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    recipe = _recipe(options.recipe, overrides)
    from torchotfs._support.notices import each_once
    from torchotfs.harness.training.run import train
    from torchotfs.predict.reach import FADED

    with progress_bars() as progress, each_once(FADED):
        return train(recipe, options.out, Path(options.recipe).stem, progress)


def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the kernel, to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # From malloc.h.
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
