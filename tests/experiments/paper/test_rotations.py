"""The errors of α and β, against closed forms."""

import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import results, run, value
from torchotfs.experiments.paper.rotations import GUESS, RotationMatch, arm_bounds, quantities
from torchotfs.harness.metrics import Tally


def paths(phases, gains=1.0):
    turns = torch.exp(1j * torch.as_tensor(phases, dtype=torch.float64))
    signatures = (torch.ones_like(turns) * torch.as_tensor(gains))[..., None, None]
    return turns, turns, zak.Taps(signatures, range(1), range(1))


def bounds(true):
    return arm_bounds(true, zak.l_shape(30), torch.tensor(0.01), torch.ones(1, 1, dtype=torch.bool))


def test_an_arms_bound_on_one_path_is_that_of_a_tone():
    # Rife and Boorstyn: 6σ² / (|A|² N (N² − 1)), for N = 31 frames.
    for bound in bounds(paths([[0.4]], 2.0)):
        assert float(bound) == pytest.approx(6 * 0.01 / (4 * 31 * (31**2 - 1)), rel=1e-6)


def test_paths_that_turn_alike_have_the_bound_of_a_guess():
    assert bounds(paths([[0.0, 0.0]]))[0].tolist() == [[GUESS, GUESS]]


def test_rotations_are_matched_whatever_their_order_and_signature():
    true, fitted = paths([[0.0, 1.0, 2.0]], [1, 2, 3]), paths([[2.1, 0.0, 1.0]], [1, 3, 0])
    match = RotationMatch(true, fitted, 0, torch.zeros(1))
    assert match.found.tolist() == [[True, False, True]]
    assert match.error[match.found].tolist() == pytest.approx([0, 4 * math.sin(0.05) ** 2])


def test_an_estimate_that_meets_its_bound_has_no_excess_in_mean_or_median():
    generator, count = torch.Generator().manual_seed(0), 4000
    phases = torch.tensor([0.0, 1.0, 2.0, 3.0]).expand(count, 4)
    noisy = phases + 0.01 * torch.randn(count, 4, generator=generator)
    draw = torch.rand(count, generator=generator)
    match = RotationMatch(paths(phases), paths(noisy, [1, 1, 1, 0]), 0, draw)
    samples, tally = match.samples(torch.full((count, 4), 1e-4)), Tally(quantities("x", "alpha"))
    tally.update(
        *(torch.stack([x.double() for x in side], -1) for side in zip(*samples, strict=True))
    )
    expected = [-40, -40 + 20 * math.log10(0.67449), 0, 0]
    *levels, found = (row.value for row in tally.rows())
    assert levels == pytest.approx(expected, abs=0.6) and found == 0.75


def test_the_papers_method_is_esprit_without_its_fallback(tmp_path):
    keys = "--tpnr_db", 20, "--trials", 6, "--methods", "[esprit_paper, esprit]", "--figures", "[]"
    keys += "--predictors.esprit.init_args.fallback", "false"
    assert run("evaluate", "paper/parameters", *keys, "--out", tmp_path) == 0
    lines = results(tmp_path)
    for metric in "alpha_mean_db", "beta_mse_db", "alpha_found":
        assert value(lines, "esprit", metric) == value(lines, "esprit_paper", metric)
