"""Predicts from a user's own estimates."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.text import refuse_unknown_keys
from torchotfs.experiments.base import Table
from torchotfs.experiments.runner import Outcome
from torchotfs.files.recipes import overridden
from torchotfs.files.taps import load_taps, save_taps
from torchotfs.harness.folder import RunFolder
from torchotfs.harness.metrics import Row, decibels
from torchotfs.harness.predictors import PredictorSettings, build_predictor
from torchotfs.harness.report import write_report
from torchotfs.harness.scenario import Scenario
from torchotfs.predict.forecast import Forecast
from torchotfs.waveform.grid import MAX_FRAME

KEYS = ("delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff", "carrier_frequency")
"""The keys of a scenario that describe the user's link."""

PREDICTOR_KEYS = ("class_path", "init_args")


@torch.no_grad()
def predict_file(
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
        keys: Any of ``KEYS`` and ``PREDICTOR_KEYS``. A ``seed`` is allowed, and has no effect.
    """
    keys = overridden({}, keys)
    refuse_unknown_keys(keys, [*KEYS, *PREDICTOR_KEYS, "seed"])
    checks.whole("seed", keys.get("seed", 0), 0)
    for n, m in targets:
        if max(abs(n), abs(m)) > MAX_FRAME:
            raise ValueError(f"--to {n},{m} lies beyond the limit of {MAX_FRAME:,} frames")
    given = load_taps(path)
    link = {"carrier_frequency": given.carrier_frequency, **keys}
    scenario = Scenario.parse({key: link[key] for key in KEYS if key in link})
    own = {key: keys[key] for key in PREDICTOR_KEYS if key in keys}
    method = method or str(own.get("class_path", "esprit")).rpartition(".")[2]
    stored = {"checkpoint": method} if Path(method).suffix else {}
    predictor = build_predictor(method, PredictorSettings.parse(own | stored), scenario)
    recipe = {"taps": path, "predictor": method, "targets": [list(t) for t in targets]}
    recipe |= scenario.model_dump(mode="json", include=set(KEYS)) | own

    taps, error = Forecast(predictor, given.taps, given.frames, given.noise_var)(targets)
    extras = {"expected_error": error} if isinstance(error, Tensor) else {}
    power = taps.to(torch.complex128).energy()  # The squares of large taps overflow float32.
    levels = {"power_db": power, **{f"{name}_db": x for name, x in extras.items()}}
    name = Path(method).stem
    rows = [
        Row.exact(name, metric, decibels(float(level.mean())), level.numel(), n=n, m=m)
        for metric, x in levels.items()
        for level, (n, m) in zip(x.unbind(-1), targets, strict=True)
    ]
    with RunFolder(out, "predict", recipe, recipe) as folder:
        folder.claim()
        save_taps(folder.path / "predicted.npz", taps, targets, **extras)
        write_report(folder.path, recipe, rows, {})
    return Outcome(folder.path, rows, [Table("Predicted taps", rows)])
