import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.evidence import Scores, fit_variances


def test_orthogonal_atoms_get_their_power_less_the_noise_or_nothing():
    atoms = 2 * torch.linalg.qr(randn(6, 4)).Q
    truth = torch.tensor([5, 0.7, 0, 0.0]).double()
    moments = atoms * truth @ atoms.mH + 0.8 * torch.eye(6)
    found = fit_variances(atoms, moments, torch.ones(4).double(), 200)
    torch.testing.assert_close(found, (truth - 0.2 / 4).clamp_min(0))


def test_the_variances_of_overlapping_atoms_are_recovered_from_exact_moments():
    atoms, truth = randn(5, 8), randn(8, seed=1).abs() + 0.5
    found = fit_variances(atoms, atoms * truth @ atoms.mH + torch.eye(5), torch.ones(8), 300)
    torch.testing.assert_close(found, truth)


def test_a_pooled_step_weighs_each_atom_by_its_variance():
    scores = Scores(torch.tensor([4.0, 1]), torch.tensor([1.0, 1]))
    pooled = scores.pooled(torch.tensor([1.0, 2]), torch.sum)
    assert pooled.over_relaxed(1.5).item() == pytest.approx(((4 + 2) / (1 + 2)) ** 1.5)


def test_an_atom_that_the_data_cannot_show_takes_a_finite_step():
    scores = Scores(torch.tensor([0, 1e9]), torch.tensor([0, 1e-9]))
    assert scores.over_relaxed(1.3).tolist() == pytest.approx([1e-3, 1e3])
