import itertools

import pytest
import torch

import torchotfs as zak
from tests.helpers import veh_a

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


def test_the_chosen_frames_are_as_good_as_the_best_of_all_sets():
    paths, candidates, target = veh_a(3), zak.l_shape(4), [(30, 30)]

    def bound(frames):
        return float(zak.path_bound(GRID, paths, frames, target, 1e-8).mean())

    chosen = zak.best_training_frames(GRID, paths, candidates, target, 3, 1e-8)
    assert bound(chosen) < 1.05 * min(
        bound(torch.stack(x)) for x in itertools.combinations(candidates, 3)
    )


def test_in_noise_the_choice_breaks_up_sidelobes():
    candidates = zak.l_shape(30, 0)
    chosen = zak.best_training_frames(GRID, veh_a(8), candidates, [(60, 0)], 4, 1e-3)[:, 0].tolist()
    assert chosen != [-30, -29, -1, 0] and chosen[-1] - chosen[0] >= 20
