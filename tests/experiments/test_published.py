"""Points of the published curves, replayed on a few trials of another seed."""

import csv
import math
from pathlib import Path

import pytest

from tests.helpers import results, run, value

PUBLISHED = Path(__file__).parents[2] / "docs" / "results"

REPLAYS = {
    "horizon": (
        ["paper/horizon", "--tpnr_db", 18, "--mesh", "[120]", "--trials", 32],
        {"tpnr_db": "18", "n": "120", "m": "120", "metric": "nmspe_db"},
        ["esprit_paper", "esprit", "path_fit", "bound"],
    ),
    "parameters": (
        ["paper/parameters", "--tpnr_db", 20, "--trials", 24],
        {"tpnr_db": "20", "metric": "signature_nmse_db"},
        ["esprit_paper", "esprit", "path_fit", "bound"],
    ),
    "efficiency": (
        ["paper/efficiency", "--tpnr_db", 15, "--methods", "[esprit_paper]", "--trials", 32],
        {"tpnr_db": "15", "metric": "spectral_efficiency"},
        ["pilot", "esprit_paper"],
    ),
}


@pytest.mark.parametrize("name", REPLAYS)
def test_a_replayed_point_overlaps_the_published_interval(name, tmp_path):
    words, point, methods = REPLAYS[name]
    assert run("evaluate", *words, "--seed", 1, "--figures", "[]", "--out", tmp_path) == 0
    with (PUBLISHED / f"{name}.csv").open(encoding="utf-8") as stream:
        tables = list(csv.DictReader(stream)), results(tmp_path)
    for method in methods:
        wanted = (point | {"method": method}).items()
        old, new = (next(line for line in table if wanted <= line.items()) for table in tables)
        assert float(new["low"]) <= float(old["high"]) and float(old["low"]) <= float(new["high"])


def test_scattered_pilots_beat_as_many_adjacent_ones(tmp_path):
    keys = "--pilot_frames", 5, "--coded", "false", "--trials", 4, "--training_length", 12
    assert run("evaluate", "compare/training_sets", *keys, "--out", tmp_path) == 0
    adjacent, scattered = (
        value(results(tmp_path), "bound", "nmspe_db", layout=layout)
        for layout in ("adjacent", "scattered")
    )
    assert scattered < adjacent - 8


def test_only_the_pulse_without_roll_off_leaks_into_its_neighbours(tmp_path):
    keys = "--pulse", "[rrc, gaussian]", "--methods", "perfect", "--trials", 2, "--tpnr_db", 40
    assert run("evaluate", "compare/pulses", *keys, "--out", tmp_path) == 0
    lines = results(tmp_path)
    assert value(lines, "perfect", "interference_db", pulse="rrc") < -100
    # Each of four neighbours overlaps a Gaussian frame by exp(−π²/α).
    expected = 10 * math.log10(4 * math.exp(-(math.pi**2) / 1.584))
    assert value(lines, "perfect", "interference_db", pulse="gaussian") == pytest.approx(
        expected, abs=2
    )
    assert value(lines, "perfect", "ber", pulse="rrc") == 0
