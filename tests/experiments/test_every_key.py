"""A given key changes the results, or else a warning or an error names it.

Run as a program, this file tries every key in every one of ``MODES``, which takes some minutes:
``python -m tests.experiments.test_every_key [MODE ...]``. Follow up each key that it calls silent:
so few frames may round a small effect away, and ``speed`` gives only times, which are not compared.
"""

import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import torchotfs as zak
from torchotfs.channel.models.responses import sampled
from torchotfs.harness.runner import evaluate
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import EXPERIMENTS, experiment_class

GRID = {"delay_bins": 26, "doppler_bins": 10, "trials": 2}
TRAINED = GRID | {"training_length": 3, "max_doppler": 100}
CODED = TRAINED | {"tuning_trials": 1, "target": [1, 0], "methods": ["hold"]}
ERRORS = GRID | {"tpnr_db": 0, "max_doppler": 100, "batch_size": 1}
STATE = {"trials": 2, "methods": ["hold"], "past": 4, "ahead": [1]}
HELD = {"receivers": {"round_robin": "hold", "hold": "hold"}, "block": [[1, 0], [2, 0], [3, 0]]}
SESSION = GRID | {"length": 6, "feedback_delay": 1, "trials": 1}

MODES = {
    "allocation": TRAINED | HELD | {"methods": ["hold"]},
    "benchmark": TRAINED | {"methods": ["hold", "pilot"]},
    "benchmark: state": {"trials": 1, "form": "state", "methods": ["hold"]},
    "comparison": CODED | {"timed": False},
    "comparison: uncoded": TRAINED | {"coded": False, "timed": False},
    "demo": CODED,
    "design": GRID | {"steps": 2, "frames_per_step": 1, "pdr_grid": [0]},
    "efficiency": CODED,
    "efficiency: pilot": CODED | {"methods": ["pilot"]},
    "error": TRAINED,
    "error: bound": TRAINED | {"methods": ["bound"]},
    "error: drive": GRID | {"training_length": 3, "channel": "munich_30", "targets": [[1, 0]]},
    "mcs_ahead": TRAINED | {"methods": ["fixed", "hold"], "tuning_trials": 1},
    "measured": STATE,
    "measured: uma": STATE | {"channel": "uma", "trials": 1},
    "measured: file": STATE | {"channel": "state.npy"},
    "measured: decoded": CODED | STATE | {"decode": True},
    "ofdm": CODED | {"methods": ["ofdm"], "search_trials": 1},
    "ofdm_map": GRID | {"search_trials": 1, "trials": 1, "methods": ["ofdm_nr"]},
    "papr": GRID | {"ofdm_symbols": 2},
    "papr: ofdm": GRID | {"ofdm_symbols": 2, "methods": ["ofdm"]},
    "parameters": TRAINED,
    "precoding": TRAINED | {"methods": ["hold", "feedback"], "targets": [[2, 0]]},
    "precoding: perfect": GRID | {"methods": ["perfect"]},
    "pulses": TRAINED | {"methods": ["pilot", "hold"], "leakage_trials": 0, "tpnr_db": 8},
    "pulses: perfect": GRID | {"methods": ["perfect"], "bits_per_symbol": 10, "leakage_trials": 0},
    "speed": TRAINED | {"part": "throughput", "trials": 1},
    "tracking": SESSION | {"methods": ["pilot", "tracked"]},
    "tracking: perfect": SESSION | {"methods": ["perfect"], "channel": "munich_30"},
    "training_sets": CODED | {"pilot_frames": 3, "layout": "adjacent"},
    "waterfall": ERRORS,
    "waterfall: coded": ERRORS | {"mcs": 12},
    "waterfall: ofdm": ERRORS | {"methods": ["ofdm"], "search_trials": 1},
}  # fmt: skip
"""Each experiment's smallest recipe, and one for each other way in which it runs."""

OTHER_VALUES = {
    "channel": ["epa"], "max_doppler": [3000], "speed_kmh": [900], "max_delay": [0.3e-6],
    "delay_spread": [300e-9], "rays": [3], "carrier_frequency": [2e7], "synchronise": [False],
    "step": [1e-3], "subcarrier_spacing": [30e3], "axes": ["antenna,subcarrier,snapshot"],
    "array": ["H"], "align": [True], "antennas": [2], "hold_out": [False],
    "layout": ["spread", "scattered"],
    "estimator": [f"{__name__}.Turned"], "equaliser": [f"{__name__}.Blind"], "iterations": [6],
    "delay_bins": [30], "doppler_bins": [14], "doppler_period": [30e3], "pulse": ["gaussian"],
    "rolloff": [[0.6, 0.6]], "tpnr_db": [5], "snr_db": [3], "pdr_db": [-12],
    "training_length": [2], "frames": [[[0, 0], [-1, 0], [-2, 0], [0, -1], [0, -2]]],
    "interference": ["mean", True], "horizon": [100], "lookback": [100],
    "trials": [3], "seed": [1], "methods": [["perfect"], ["ar"], ["pilot_free"], ["qam"]],
    "predictors": [{"mine": {"class_path": "torchotfs.Hold"}}], "predictor": ["torchotfs.Hold"],
    "links": [{"mine": {"pdr_db": -5}}], "target": [[3, 2]], "targets": [[[3, 2]]],
    "max_bler": [0.6], "mcs_table": [2], "tuning_trials": [3], "served_frames": [50],
    "distances": [[2]], "mesh": [[2]], "medians": [True], "coded": [False, True], "timed": [True],
    "powers_db": [[-9, -9]], "block": [[[1, 0]]], "receivers": [{"round_robin": "perfect"}],
    "form": ["state", "taps"], "mcs": [5], "steps": [3], "frames_per_step": [2], "pdr_rate": [2],
    "point_rate": [0.1], "pdr_grid": [[-3]], "ahead": [[2]], "past": [6], "origins": [2],
    "past_snr_db": [0], "subcarriers": [8], "decode": [True, False], "search_trials": [2],
    "leakage_db": [0], "low_pdr_db": [-15], "oversampling": [2], "bits_per_symbol": [6],
    "ofdm_symbols": [3], "known_symbols": [4], "feedback_delay": [3], "leakage_trials": [1],
    "repeats": [2], "memory": [2], "tracker_pdr_db": [0], "length": [3], "pilot_frames": [5],
    "min_errors": [1], "ebno_db": [0], "part": ["throughput"],
}  # fmt: skip
"""For every key, values far from its usual one. The later ones serve where the first cannot."""

SHOWN_WITH = {
    "interference": {"rolloff": [0, 0], "tpnr_db": 40},
    "carrier_frequency": {"max_doppler": 3000},
    "frames": {"training_length": None},
    "iterations": {"tpnr_db": 7, "trials": 8},
    "antennas": {"doppler_bins": 20},
    "speed_kmh": {"carrier_frequency": 3.5e9, "max_doppler": None},
    "delay_spread": {"channel": "tdl_a"},
    "snr_db": {"tpnr_db": None},
    "ebno_db": {"tpnr_db": None},
}
"""Other keys with which a key's effect is large enough to show, or without which it is refused."""


class Turned(zak.PilotEstimator):
    def forward(self, y):
        return super().forward(y.roll(1, -1))


class Blind(zak.LMMSE):
    def forward(self, y, taps, noise_var, guard=None):
        return super().forward(y, taps, 30 * noise_var + 3, guard)


def outcome(recipe):
    """The numbers of a run, and the keys that it warns of."""
    cls = experiment_class(recipe["experiment"])
    recipe = {key: x for key, x in recipe.items() if x is not None}
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(cls, "draw", return_value={}),
    ):
        warnings.simplefilter("always")
        if recipe.get("channel") == "state.npy":
            state = sampled(zak.VEH_A.draw(2, 100, seed=0), 40, 24, 5e-4, 180e3)
            np.save(path := Path(folder, "state.npy"), state.values.numpy())
            recipe |= {"channel": str(path)}
        rows = evaluate(recipe, Path(folder, "run")).rows
    numbers = [
        (r.method, r.metric, r.trials, "second" in r.metric or f"{r.value:.6g}") for r in rows
    ]
    return numbers, [str(x.message).split()[0] for x in caught if "no effect" in str(x.message)]


def recipe_of(mode):
    return MODES[mode] | {"experiment": mode.partition(":")[0]}


def keys_of(mode):
    cls = experiment_class(recipe_of(mode)["experiment"])
    fields = Scenario.model_fields | cls.model_fields
    return {key: field.default for key, field in fields.items() if key not in cls.NEUTRAL}


@cache
def usual_numbers(mode, beside=None):
    return outcome(recipe_of(mode) | SHOWN_WITH.get(beside, {}))[0]


def verdict(mode, key):
    """`acts`, `warns` or `refused`. A fault is `silent`, or that it `acts and warns`."""
    found = "refused"
    for beside in [None, key] if key in SHOWN_WITH else [None]:
        for value in OTHER_VALUES[key]:
            try:
                numbers, named = outcome(
                    recipe_of(mode) | SHOWN_WITH.get(beside, {}) | {key: value}
                )
            except ValueError:
                continue
            if numbers != usual_numbers(mode, beside):
                return "acts and warns" if key in named else "acts"
            if key in named:
                return "warns"
            found = "silent"
    return found


DRAWN = {"align", "synchronise", "hold_out", "horizon", "lookback"}
TRAINING = {"pdr_db", "training_length"}
UNDECODED = {"equaliser", "iterations"}
FRAMES = {"delay_bins", "doppler_bins", "doppler_period", "pulse", "rolloff"}
LINK = FRAMES | TRAINING | UNDECODED | {"layout", "estimator", "tpnr_db", "interference"}

IDLE = {
    "allocation": DRAWN,
    "benchmark": DRAWN,
    "benchmark: state": DRAWN | LINK | {"targets"},
    "comparison: uncoded": DRAWN | UNDECODED | {"max_bler", "mcs_table"},
    "demo": DRAWN,
    "design": DRAWN | {"training_length", "iterations", "methods", "predictors"},
    "efficiency": DRAWN,
    "error": DRAWN | UNDECODED,
    "error: drive": UNDECODED | {"align", "max_doppler"},
    "mcs_ahead": DRAWN,
    "measured": DRAWN | LINK | {"origins", "target", "max_bler", "mcs_table", "links"},
    "ofdm": DRAWN | {"training_length"},
    "ofdm_map": DRAWN | TRAINING | {"layout", "estimator", "equaliser", "target", "interference"},
    "papr": DRAWN | LINK - FRAMES - {"layout"} | {"max_doppler", "predictors"},
    "parameters": DRAWN | UNDECODED,
    "precoding": DRAWN | UNDECODED,
    "pulses": DRAWN | {"iterations"},
    "speed": DRAWN | UNDECODED | {"methods", "predictors"},
    "tracking": DRAWN | TRAINING | {"repeats", "predictors"},
    "training_sets": DRAWN | {"training_length"},
    "waterfall": DRAWN | TRAINING | {"iterations", "mcs_table", "search_trials"},
}
"""Of the keys that have a default, those that cannot act on a mode."""


def test_the_tables_hold_every_experiment_and_key():
    assert EXPERIMENTS.keys() == {recipe_of(mode)["experiment"] for mode in IDLE}
    assert OTHER_VALUES.keys() == {key for mode in MODES for key in keys_of(mode)}


@pytest.mark.parametrize("mode", IDLE)
def test_of_all_keys_given_just_the_idle_ones_are_named_even_at_their_default(mode):
    given = keys_of(mode) | recipe_of(mode)
    assert sorted(outcome(given)[1]) == sorted(IDLE[mode])


@pytest.mark.parametrize("mode", ["error", "measured"])
def test_each_key_acts_or_warns_and_never_both(mode):
    verdicts = {key: verdict(mode, key) for key in keys_of(mode)}
    assert {*verdicts.values()} == {"acts", "warns", "refused"}, verdicts
    # Like the other keys of a file, `align` is refused for a drawn channel unless it is off.
    assert verdicts["align"] == "refused"
    assert {key for key, found in verdicts.items() if found == "warns"} >= IDLE[mode] - {"align"}


if __name__ == "__main__":
    for mode in sys.argv[1:] or MODES:
        verdicts = {key: verdict(mode, key) for key in keys_of(mode)}
        for kind in "warns", "refused", "silent", "acts and warns":
            print(f"{mode}, {kind}:", *(k for k, x in verdicts.items() if x == kind), flush=True)
