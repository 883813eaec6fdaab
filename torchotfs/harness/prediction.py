"""Predicts from a user's own estimates or channel state."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import power
from torchotfs._support.text import refuse_unknown_keys
from torchotfs.files.recipes import overridden
from torchotfs.files.responses import load_response, save_response
from torchotfs.files.taps import load_taps, save_taps
from torchotfs.harness.experiment import Table
from torchotfs.harness.runner import Outcome
from torchotfs.harness.scenarios.channel_keys import RESPONSE_KEYS
from torchotfs.harness.scenarios.predictors import PredictorSettings, build_predictor
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.predict.forecast import Forecast
from torchotfs.predict.inputs import observe
from torchotfs.predict.reach import tell_of_faded_taps
from torchotfs.predict.responses import PAST, affordable, predict_response
from torchotfs.predict.screening import already_screened
from torchotfs.report.folder import RunFolder
from torchotfs.report.rows import Row, decibels
from torchotfs.report.writer import write_report
from torchotfs.waveform.grid import MAX_FRAME

KEYS = ("delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff", "carrier_frequency")
"""The keys of a scenario that describe the user's link."""

STATE_KEYS = (*RESPONSE_KEYS, "carrier_frequency", "align")
PREDICTOR_KEYS = ("class_path", "init_args")


@torch.no_grad()
def predict_taps(
    path: str,
    targets: Sequence[Sequence[int]],
    method: str | None,
    out: Path | None,
    keys: Mapping[str, Any],
) -> Outcome:
    """Write ``predicted.npz`` from the taps file at ``path``.

    Args:
        path: The estimates.
        targets: The frames to predict.
        method: A built-in predictor, or a checkpoint. By default ESPRIT, or the ``class_path``.
        out: The run's folder.
        keys: Any of ``KEYS`` and ``PREDICTOR_KEYS``. A ``seed`` draws a warning.
    """
    keys = _checked(keys, KEYS)
    for n, m in targets:
        if max(abs(n), abs(m)) > MAX_FRAME:
            raise ValueError(f"--to {n},{m} lies beyond the limit of {MAX_FRAME:,} frames")
    given = load_taps(path)
    link = {"carrier_frequency": given.carrier_frequency, **keys}
    scenario = Scenario.parse({key: link[key] for key in KEYS if key in link})
    method, predictor, own = _predictor(method, "esprit", keys, scenario)
    recipe = {"taps": path, "predictor": method, "targets": [list(t) for t in targets]}
    recipe |= scenario.model_dump(mode="json", include=set(KEYS)) | own

    # A user's class is spared faults too.
    seen = observe(given.taps, given.frames, given.noise_var)
    estimates = given.taps.with_values(seen.unflatten(seen.given))
    with already_screened():
        taps, error = Forecast(predictor, estimates, given.frames, given.noise_var)(targets)
    tell_of_faded_taps(taps.values, estimates.values, torch.tensor(targets))
    extras: dict[str, Any] = {"expected_error": error} if isinstance(error, Tensor) else {}
    energy = taps.to(torch.complex128).energy()  # The squares of large taps overflow float32.
    levels = {"power_db": energy, **{f"{name}_db": x for name, x in extras.items()}}
    name, parts = Path(method).stem, scenario.other_parts
    rows = [
        Row.exact(name, metric, decibels(float(level.mean())), level.numel(), n=n, m=m, **parts)
        for metric, x in levels.items()
        for level, (n, m) in zip(x.unbind(-1), targets, strict=True)
    ]
    write = partial(save_taps, taps=taps, frames=targets, **extras)
    return _stored(out, recipe, write, Table("Predicted taps", rows))


@torch.no_grad()
def predict_state(
    path: str, ahead: Sequence[int], method: str | None, out: Path | None, keys: Mapping[str, Any]
) -> Outcome:
    """The same from channel state, for snapshots ``ahead``. ``keys`` may hold ``STATE_KEYS``."""
    keys = _checked(keys, [*STATE_KEYS, "past"])
    scenario = Scenario.parse({key: keys[key] for key in STATE_KEYS if key in keys})
    reading = scenario.model_dump(mode="json", include=set(STATE_KEYS))
    given = load_response(path, **{key: x for key, x in reading.items() if key != "align"})
    given, past = scenario.aligned(given), keys.get("past", PAST)
    link = Scenario(carrier_frequency=given.carrier_frequency)
    method, predictor, own = _predictor(method, "spectrum_fit", keys, link, pulse=False)
    recipe = {"channel": path, "predictor": method, "ahead": list(ahead), "past": past}

    if keys.get("past") == PAST:  # Only here can it be told from the default.
        affordable(predictor, PAST, given.num_steps)
    future = predict_response(predictor, given, ahead, past=past)
    levels = power(future.to(torch.complex128)).movedim(-2, 0).flatten(1).mean(-1).tolist()
    count = future.shape[:-3].numel()
    rows = [
        Row.exact(Path(method).stem, "power_db", decibels(level), count, ahead=steps)
        for level, steps in zip(levels, ahead, strict=True)
    ]
    write = partial(
        save_response, response=replace(given, values=future, timestamps=None), ahead=ahead
    )
    return _stored(
        out,
        recipe | reading | own,
        write,
        Table(f"Predicted channel state{scenario.align_note}", rows),
    )


def _checked(keys: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    keys = overridden({}, keys)
    refuse_unknown_keys(keys, [*known, *PREDICTOR_KEYS, "seed"])
    if "seed" in keys:
        checks.whole("seed", keys["seed"], 0)
        warnings.warn("seed has no effect on a prediction, which draws nothing", stacklevel=3)
    return keys


def _predictor(
    method: str | None,
    default: str,
    keys: Mapping[str, Any],
    scenario: Scenario,
    pulse: bool = True,
) -> tuple[str, nn.Module, dict[str, Any]]:
    """The method's name, the predictor, and the keys that built it."""
    own = {key: keys[key] for key in PREDICTOR_KEYS if key in keys}
    method = method or str(own.get("class_path", default)).rpartition(".")[2]
    stored = {"checkpoint": method} if Path(method).suffix else {}
    return (
        method,
        build_predictor(method, PredictorSettings.parse(own | stored), scenario, pulse=pulse),
        own,
    )


def _stored(
    out: Path | None, recipe: Mapping[str, Any], write: Callable[[Path], None], table: Table
) -> Outcome:
    with RunFolder(out, "predict", recipe, recipe) as folder:
        folder.claim()
        write(folder.path / "predicted.npz")
        write_report(folder.path, recipe, table.rows, {})
    return Outcome(folder.path, list(table.rows), [table])
