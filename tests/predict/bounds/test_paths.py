import pytest
import torch

import torchotfs as zak
from tests.helpers import noisy, veh_a

GRID = zak.Grid()
WINDOW = range(-2, 6), range(-3, 4)
FRAMES, TARGETS = [(0, 0), (-3, 0), (-8, 1), (0, -5), (2, -9)], [(0, 0), (20, -14)]


def paths_of(x, carrier):
    rate = None if carrier is None else x[4] * 1e3
    return zak.Paths(torch.complex(x[0], x[1]), x[2] * 1e-6, x[3] * 1e3, rate, carrier)


POINT = torch.tensor([[1, 0.2], [0, 0.5], [0.1, 0.5], [0.4, -0.7], [1, -2]], dtype=torch.float64)


@pytest.mark.parametrize(("carrier", "tolerance"), [(None, 1e-3), (3.5e9, 1e-2)])
def test_it_equals_the_bound_from_autograd_on_the_exact_taps(carrier, tolerance):
    point, noise = POINT[: 4 + bool(carrier)], torch.linspace(1, 3, 5, dtype=torch.float64)

    def jacobian(frames, *window):
        def taps(x):
            return torch.view_as_real(
                zak.EffectiveChannel(GRID, *window)(paths_of(x, carrier), frames).values
            )

        return torch.func.jacfwd(taps)(point).reshape(len(frames), -1, point.numel())

    seen, wanted = jacobian(FRAMES, *WINDOW), jacobian(TARGETS, range(-12, 14), range(-12, 13))
    covariance = torch.linalg.inv(2 * (seen.mT @ seen / noise[:, None, None]).sum(0))
    expected = (wanted @ covariance * wanted).sum((1, 2))
    found = zak.path_bound(GRID, paths_of(point, carrier), FRAMES, TARGETS, noise, *WINDOW)
    assert found.tolist() == pytest.approx(expected.tolist(), rel=tolerance)


def test_from_one_frame_each_real_parameter_costs_half_a_taps_noise():
    bound = zak.path_bound(GRID, veh_a(), [(3, 4)], [(3, 4)], 1e-4)
    assert float(bound) == pytest.approx(6 * 4 * 1e-4 / 2, rel=5e-3)


def test_it_is_differentiable_and_ignores_padding():
    def bound(x):
        return zak.path_bound(GRID, paths_of(x, None), FRAMES, TARGETS, 1.0, *WINDOW)

    padded = torch.cat([POINT, torch.zeros(5, 1)], 1)
    assert torch.allclose(bound(padded), bound(POINT))
    assert torch.autograd.gradcheck(bound, POINT.clone().requires_grad_(), fast_mode=True)


def test_the_fit_reaches_the_bound_of_the_chosen_frames_and_far_outdoes_adjacent_ones():
    paths, target, window = veh_a(24, seed=1), [(60, 60)], (range(-2, 11), range(-7, 8))
    chosen = zak.best_training_frames(GRID, veh_a(4), zak.l_shape(30), target, 9, 2e-5)
    estimates = noisy(zak.EffectiveChannel(GRID, *window)(paths, chosen), 2e-5)
    predicted = zak.PathFit(GRID)(estimates.to(torch.complex64), chosen, target, 2e-5)
    error = (predicted - zak.EffectiveChannel(GRID)(paths, target)).energy().mean()
    bound, adjacent = (
        zak.path_bound(GRID, paths, x, target, 2e-5).mean() for x in (chosen, zak.l_shape(4))
    )
    assert error < 1.5 * bound < adjacent / 20


def test_in_noise_the_choice_breaks_up_sidelobes():
    candidates = zak.l_shape(30, 0)
    chosen = zak.best_training_frames(GRID, veh_a(8), candidates, [(60, 0)], 4, 1e-3)[:, 0].tolist()
    assert chosen != [-30, -29, -1, 0] and chosen[-1] - chosen[0] >= 20


def test_a_frame_drowned_in_noise_counts_as_absent():
    grid, paths, frames = zak.Grid(), veh_a(2), zak.l_shape(5)
    noise_var = torch.tensor([1e12] + [1e-5] * 10)
    masked = zak.path_bound(grid, paths, frames, [(10, 10)], noise_var)
    assert torch.allclose(masked, zak.path_bound(grid, paths, frames[1:], [(10, 10)], 1e-5))
