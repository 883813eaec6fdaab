import hashlib
import json
import math
import time

import pytest
import torch

import torchotfs as zak
from tests.helpers import results, run, value
from torchotfs._support.shipped import shipped
from torchotfs.experiments.compare.benchmark.coverage import covers
from torchotfs.experiments.compare.benchmark.experiment import VERSION
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import resolve

DIGESTS = {1: "d5c1fdc5130c"}
"""Of each version's cases. A new digest needs a new version."""


class Doubled(zak.Hold):
    def forward(self, estimates, frames, targets, noise_var=None):
        taps = super().forward(estimates, frames, targets)
        return taps.with_values(2 * taps.values)


class Counted(torch.nn.Module):
    items = 0

    def fit(self, estimates, frames, noise_var=None):
        Counted.items += len(estimates.values)
        return zak.ESPRIT().fit(estimates, frames, noise_var)

    def forward(self, estimates, frames, targets, noise_var=None):
        return self.fit(estimates, frames, noise_var).predict(targets)


def test_the_cases_of_a_version_never_change():
    recipe = load_recipe("compare/benchmark")
    fixed = {key: x for key, x in recipe.items() if key not in ("methods", "show", "batch_size")}
    digest = hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()
    assert digest[:12] == DIGESTS[VERSION]


@pytest.mark.parametrize(
    ("changes", "comparable"),
    [
        ({}, True),
        ({"methods": ["ar"], "predictor": "mine.pt", "batch_size": 2}, True),
        ({"seed": 1}, False),
        ({"trials": 19}, False),
        ({"synchronise": False}, False),
    ],
)
def test_only_the_entrants_may_change_in_a_comparable_run(changes, comparable):
    for point in resolve(load_recipe("compare/benchmark", changes))[1]:
        assert point.experiment.heading(point.scenario).startswith("Benchmark") == comparable


def test_a_shipped_case_gives_comparable_rows_but_not_for_an_altered_baseline(tmp_path):
    case = "{UMa: {form: state, channel: uma, speed_kmh: 10}}"
    keys = "--cases", case, "--methods", "[hold, ar]", "--predictors.ar.init_args.order", 2
    assert run("evaluate", "compare/benchmark", *keys, "--out", tmp_path) == 0
    marks = {(x["method"], x["version"], x["comparable"]) for x in results(tmp_path)}
    assert marks == {("hold", "1", "yes"), ("ar", "1", "no")}


def test_one_flag_enters_classes_and_checkpoints_and_each_is_fitted_once(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "process_time", lambda: Counted.items / 4)  # Only its fits take time.
    (tmp_path / "lstm.pt").write_bytes((shipped("checkpoints") / "plain_lstm.pt").read_bytes())
    entered = f"[{__name__}.Doubled, {__name__}.Counted, {tmp_path / 'lstm.pt'}]"
    keys = "--cases", "{still: {channel: awgn, targets: [[1, 0]]}}", "--methods", "[hold, perfect]"
    keys += "--trials", 2, "--training_length", 5, "--predictor", entered
    Counted.items = 0
    assert run("evaluate", "compare/benchmark", *keys, "--out", tmp_path / "run") == 0
    lines = results(tmp_path / "run")
    assert Counted.items == 2 and {line["comparable"] for line in lines} == {"no"}
    # Twice the channel errs by the channel, and points the same way.
    assert value(lines, "Doubled", "nmspe_db") == pytest.approx(0, abs=0.5)
    assert value(lines, "Doubled", "sgcs") == pytest.approx(value(lines, "hold", "sgcs"))
    assert value(lines, "hold", "sgcs") > 0.95
    assert 0 < value(lines, "hold", "efficiency_at_limit") < math.log2(1 + 10**1.8)
    assert value(lines, "my_lstm", "outside_training") == 1
    weights = torch.load(tmp_path / "lstm.pt")["weights"].values()
    assert value(lines, "my_lstm", "parameters") == sum(x.numel() for x in weights)
    assert [value(lines, x, "milliseconds") for x in ("Counted", "my_lstm")] == [250, 0]
    assert (tmp_path / "run" / "benchmark.png").exists()


def test_the_next_band_is_held_against_its_own_truth(tmp_path):
    file = tmp_path / "paths.csv"
    file.write_text("delay_us,power_db,doppler_hz,phase_deg\n1,0,0,0\n")
    case = f"{{one: {{form: state, channel: {file}, synchronise: false}}}}"
    keys = "--cases", case, "--methods", "[hold, esprit]", "--trials", 2, "--figures", "[]"
    assert run("evaluate", "compare/benchmark", *keys, "--out", tmp_path / "run") == 0
    lines = results(tmp_path / "run")
    # Holding repeats the last subcarrier, while the path turns by 0.18 cycles on each.
    turned = sum(4 * math.sin(math.pi * 0.18 * k) ** 2 for k in range(1, 5)) / 4
    for method, band, expected, slack in [
        ("hold", "own", -18, 1.5),
        ("hold", "edge", 10 * math.log10(turned), 1),
    ]:
        found = value(lines, method, "nmse_db", band=band, ahead=1)
        assert found == pytest.approx(expected, abs=slack)
    assert value(lines, "esprit", "nmse_db", band="next", ahead=1) < -10


UMA = {"channel": "uma", "speed_kmh": 50}


@pytest.mark.parametrize(
    ("channels", "case", "form", "next_band", "inside"),
    [
        (None, {}, "taps", False, True),
        (None, {"max_doppler": 3000}, "taps", False, False),
        (None, {"channel": "etu"}, "taps", False, False),
        (None, {"rays": 20}, "taps", False, False),
        (None, {"carrier_frequency": 3.5e9}, "taps", False, False),
        (["diffuse"], {"rays": 20}, "taps", False, True),
        (["diffuse"], {}, "taps", False, False),
        (["moving", "no_such_file.npz"], {"carrier_frequency": 3.5e9}, "taps", False, True),
        (["diffuse"], {"channel": "munich_30"}, "taps", False, False),
        (["munich_30"], {"channel": "munich_30"}, "taps", False, True),
        (["uma"], UMA, "state", False, True),
        (["uma"], UMA, "state", True, False),
        (["uma"], UMA, "taps", False, False),
        ([{"channel": "uma", "next_band": 48}], UMA, "state", True, True),
        ([{"channel": "uma", "speed_kmh": [3, 30]}], UMA, "state", False, False),
    ],
)
def test_a_recipe_covers_its_own_kinds_and_speeds(channels, case, form, next_band, inside):
    assert covers({"data": {"channels": channels}}, Scenario.parse(case), form, next_band) == inside
