import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import randn

FRAMES = zak.l_shape(4, 3)


def bound(angles, values, frames=FRAMES, noise=0.1):
    rotations = torch.exp(1j * angles)
    return zak.signature_bound(*rotations, zak.Taps(values, range(2), range(2)), frames, noise)


def test_it_inverts_the_fisher_matrix_from_autograd():
    angles, values = randn(2, 3).real, randn(3, 2, 2, seed=1)
    noise = torch.linspace(0.1, 0.5, len(FRAMES), dtype=torch.float64)

    def whitened(x):
        tones = torch.exp(1j * (FRAMES.double() @ x[:6].view(2, 3)))
        taps = tones @ torch.view_as_complex(x[6:].view(3, 4, 2))
        return torch.view_as_real(taps / noise[:, None].sqrt()).flatten()

    point = torch.cat([angles.flatten(), torch.view_as_real(values).flatten()])
    jacobian = torch.autograd.functional.jacobian(whitened, point)
    expected = torch.linalg.inv(2 * jacobian.T @ jacobian).diagonal()
    found = bound(angles, values, noise=noise)
    assert torch.allclose(torch.cat([found.alpha, found.beta]), expected[:6])
    assert torch.allclose(found.signatures, expected[6:].view(3, 8).sum(-1))


def test_one_path_on_one_arm_has_the_bound_of_a_single_tone():
    values, count = randn(1, 2, 2), 11
    found = bound(randn(2, 1).real, values, zak.l_shape(count - 1, 0))
    # Rife and Boorstyn, 1974.
    assert float(found.alpha) == pytest.approx(
        0.6 / (float(values.norm()) ** 2 * count * (count**2 - 1))
    )
    assert float(found.beta) == math.inf and torch.isfinite(found.signatures)


def test_padding_changes_nothing_and_gradients_are_right():
    angles, values = randn(2, 3).real, randn(3, 2, 2, seed=1)
    padded = bound(angles, values * torch.tensor([1, 1, 0])[:, None, None])
    assert (
        torch.allclose(padded.alpha[:2], bound(angles[:, :2], values[:2]).alpha)
        and padded.alpha[2] == 0
    )
    inputs = angles.requires_grad_(), values.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *x: tuple(vars(bound(*x)).values()), inputs, fast_mode=True
    )
