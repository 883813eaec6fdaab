"""Predicts from a user's own estimates."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchotfs._support import checks
from torchotfs._support.shipped import suggest
from torchotfs.experiments.base import Table
from torchotfs.experiments.runner import Outcome
from torchotfs.files.taps import load_taps, save_taps
from torchotfs.harness.folder import RunFolder
from torchotfs.harness.metrics import Row, decibels
from torchotfs.harness.predictors import PredictorSettings, build_predictor
from torchotfs.harness.report import write_report
from torchotfs.harness.scenario import Scenario

KEYS = ("delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff", "carrier_frequency")
"""The keys of a scenario that describe the user's link."""


@torch.no_grad()
def predict_file(
    path: str,
    targets: Sequence[Sequence[int]],
    method: str,
    out: Path | None,
    keys: Mapping[str, Any],
) -> Outcome:
    """Write ``predicted.npz`` from the taps file at ``path``.

    Args:
        path: The estimates.
        targets: The frames to predict.
        method: A built-in predictor, or a checkpoint.
        out: The run's folder.
        keys: Any of ``KEYS``. A ``seed`` is allowed, and has no effect.
    """
    for key in keys.keys() - {*KEYS, "seed"}:
        raise ValueError(f"unknown key {key}; {suggest(key, KEYS)}")
    given = load_taps(path)
    link = {"carrier_frequency": given.carrier_frequency, **keys}
    scenario = Scenario.parse({key: link[key] for key in KEYS if key in link})
    stored = PredictorSettings(checkpoint=method if Path(method).suffix else None)
    predictor: Any = build_predictor(method, stored, scenario)
    recipe = {"taps": path, "predictor": method, "targets": [list(t) for t in targets]}
    recipe |= scenario.model_dump(mode="json", include=set(KEYS))

    extras = {}
    if hasattr(predictor, "fit"):
        model = predictor.fit(given.taps, given.frames, given.noise_var)
        taps, extras["expected_error"] = model.predict(targets), model.expected_error(targets)
    else:
        taps = predictor(given.taps, given.frames, targets, given.noise_var)
    levels = {"power_db": taps.energy(), **{f"{name}_db": x for name, x in extras.items()}}
    rows = [
        Row.exact(
            Path(method).stem,
            metric,
            decibels(float(x[..., i].mean())),
            x[..., i].numel(),
            n=n,
            m=m,
        )
        for metric, x in levels.items()
        for i, (n, m) in enumerate(targets)
    ]
    with RunFolder(out, "predict", recipe, recipe) as folder:
        folder.claim()
        save_taps(
            folder.path / "predicted.npz", taps, checks.as_frames("targets", targets), **extras
        )
        write_report(folder.path, recipe, rows, {})
    return Outcome(folder.path, rows, [Table("Predicted taps", rows)])
