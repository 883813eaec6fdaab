"""From parsed arguments to a run."""

import argparse
import ctypes
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchotfs.cli.progress import progress_bars
from torchotfs.files.recipes import load_recipe, parse_yaml

if TYPE_CHECKING:
    from torchotfs.experiments.runner import Outcome

DEMO_ON = {"Paths": {"target": [5, 0], "trials": 32}, "Drive": {"target": [5, 0], "trials": 8}}
"""A file's clustered paths cut a predictor's reach, and make each fit far slower."""


def run(options: argparse.Namespace, rest: Sequence[str]) -> None:
    """Carry out a command. ``rest`` holds the overrides of its recipe."""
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
        overrides[key[2:]] = parse_yaml(text, key)
    return overrides


def _demo(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    from torchotfs.harness.sources import open_channel

    if options.channel is not None:
        kind = type(open_channel(options.channel)).__name__
        overrides = {**DEMO_ON.get(kind, {}), **overrides, "channel": options.channel}
    if options.to:
        overrides["target"] = options.to
    return _experiment("compare/demo", options.out, overrides)


def _predict(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    from torchotfs.experiments.prediction import predict_file

    return predict_file(options.taps, options.to, options.predictor, options.out, overrides)


def _track(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    overrides["channel"] = options.drive
    if options.tpnr is not None:
        overrides["tpnr_db"] = options.tpnr
    return _experiment("compare/track", options.out, overrides)


def _evaluate(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    if options.trials is not None:
        overrides["trials"] = parse_yaml(options.trials, "--trials")
    return _experiment(options.recipe, options.out, overrides)


def _experiment(name: str, out: Path | None, overrides: dict[str, Any]) -> "Outcome | None":
    recipe = load_recipe(name, overrides)  # Before the slow import, so that a mistake shows soon.
    from torchotfs.experiments.runner import evaluate

    with progress_bars() as progress:
        return evaluate(recipe, out, Path(name).stem, progress)


def _train(options: argparse.Namespace, overrides: dict[str, Any]) -> "Outcome | None":
    recipe = load_recipe(options.recipe, overrides)
    from torchotfs.experiments.training import train

    with progress_bars() as progress:
        return train(recipe, options.out, Path(options.recipe).stem, progress)


def _keep_freed_memory() -> None:
    """Stop glibc from handing each batch's memory back to the kernel, to fault it in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3  # From malloc.h.
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
