import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.gaussian import solve
from torchotfs.inference.kronecker import real_copies
from torchotfs.inference.shared import SharedSpectrum


class Dense:
    def __init__(self, atoms):
        self.atoms = atoms

    def covariance(self, spectrum):
        return self.atoms * spectrum @ self.atoms.mH

    def of_matrices(self, matrices):
        return (self.atoms.mH @ matrices @ self.atoms).diagonal(dim1=-2, dim2=-1).real


def log_likelihood(signal, y):
    covariance = signal + torch.eye(y.shape[-1]) + 0j
    form = (y.conj() * torch.linalg.solve(covariance, y[..., None])[..., 0]).sum(-1)
    return -(form + covariance.logdet()).real


@pytest.mark.parametrize("real", [False, True])
def test_the_evidence_and_its_slope_are_those_of_the_dense_model(real):
    dense = Dense(randn(5, 8, dtype=torch.float64 if real else torch.complex128))
    series, shape = 3 * randn(2, 3, 5, seed=1), randn(8, seed=2).abs().requires_grad_()
    given = real_copies(series) if real else series
    fit = SharedSpectrum(dense, given, shape.detach(), torch.ones(3).double(), True)
    evidence = log_likelihood(fit.level[:, None, None] * dense.covariance(shape), series).sum()
    torch.testing.assert_close(fit.evidence, evidence)
    found, expected = fit.scores()
    torch.testing.assert_close(2 * (found - expected), *torch.autograd.grad(evidence, shape))


def test_the_shape_and_the_levels_are_recovered_from_many_copies():
    atoms, level = randn(6, 4), torch.tensor([3.0, 40.0]).double()
    shape = torch.tensor([0.7, 0, 0.3, 0]).double()
    amplitudes = randn(4000, 2, 4, seed=1) * (level[:, None] * shape).sqrt()
    series = amplitudes @ atoms.mT + randn(4000, 2, 6, seed=2)
    flat = torch.ones_like(shape) / 4
    fit = SharedSpectrum(Dense(atoms), series, flat, torch.ones_like(level), fit_levels=True)
    for _ in range(20):
        fit = fit.reshaped(fit.shape * fit.scores().ratio())
    torch.testing.assert_close(fit.shape, shape, atol=0.02, rtol=0)
    torch.testing.assert_close(fit.level, level, atol=0, rtol=0.05)


def test_each_vector_is_solved_under_its_own_covariance():
    roots, y = randn(3, 5, 2), randn(3, 5, seed=1)
    signal = roots @ roots.mH
    solved = solve(signal.clone(), y)
    torch.testing.assert_close(solved.evidence, log_likelihood(signal, y))
    torch.testing.assert_close(solved.weights, torch.linalg.solve(signal + torch.eye(5), y))
