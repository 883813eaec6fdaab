import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.kronecker import Factor, Kronecker, complex_copies, real_copies


@pytest.mark.parametrize("real", [False, True])
def test_the_posterior_and_the_slopes_of_the_evidence_are_those_of_the_dense_model(real):
    dtype = torch.float64 if real else torch.complex128
    a, b, data = randn(4, 6, dtype=dtype), randn(3, 5, seed=1, dtype=dtype), randn(2, 4, 3, seed=2)
    given = [randn(*shape, seed=3).abs().requires_grad_() for shape in ([6], [5], [])]
    alpha, beta, noise = given
    atoms, prior, y = torch.kron(a, b) + 0j, torch.kron(alpha, beta), data.flatten(1).mT
    signal = atoms * prior @ atoms.mH
    inverse = torch.linalg.inv(signal + noise * torch.eye(12))
    evidence = (inverse.logdet() - (y.mH @ inverse @ y).trace() / 2).real

    copies = real_copies(data) if real else data
    fast = Kronecker(copies, Factor.of(a, alpha), Factor.of(b, beta), noise)
    mean = complex_copies(fast.amplitudes()) if real else fast.amplitudes()
    torch.testing.assert_close(mean.flatten(1), (atoms.mH @ inverse @ y).mT * prior)
    torch.testing.assert_close(fast.error(), (signal - signal @ inverse @ signal).trace().real)
    scores = fast.row_scores(), fast.column_scores(), fast.noise_scores()
    for (found, expected), slope in zip(scores, torch.autograd.grad(evidence, given), strict=True):
        torch.testing.assert_close(found - expected, slope)
