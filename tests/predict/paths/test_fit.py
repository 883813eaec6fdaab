import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, noisy, on_bins, randn, veh_a

GRID = zak.Grid()
WINDOW = range(-2, 11), range(-7, 8)
CHANNEL, WHOLE = zak.EffectiveChannel(GRID, *WINDOW), zak.EffectiveChannel(GRID)
L, FAR = zak.l_shape(30), [(1, 0), (120, 120)]
NINE = [(0, 0), *((-q, 0) for q in (1, 4, 13, 30)), *((0, -q) for q in (1, 4, 13, 30))]


def in_db(ratio):
    return 10 * ratio.log10()


def test_without_noise_it_returns_the_paths_even_where_their_phases_alias():
    paths = veh_a(max_doppler=4e3)
    model = zak.PathFit(GRID).fit(CHANNEL(paths, L), L)
    order = model.paths.delay.argsort()
    assert model.num_paths == 6
    assert torch.allclose(model.paths.delay[order], paths.delay, atol=1e-14)
    assert torch.allclose(model.paths.doppler[order], paths.doppler, atol=1e-5)
    assert torch.allclose(model.paths.gain[order], paths.gain)


@pytest.mark.parametrize(
    ("frames", "targets"),
    [
        (L, FAR),
        (NINE, FAR),
        (zak.l_shape(20, 0), [(60, 0), (0, 5)]),
        ([(0, 0)], [(0, 0)]),
        ([(1000, 7), (1003, -2), (1011, 4), (1012, 0), (995, 9), (990, -8)], [(1050, 20)]),
    ],
    ids=["L", "nine", "one arm", "one frame", "scattered"],
)
def test_the_error_is_at_the_bound_and_is_expected(frames, targets):
    paths, count = veh_a(24).to(torch.complex64), len(frames)
    noise_var = torch.logspace(-5.5, -4.5, count)
    estimates = noisy(CHANNEL(paths, frames), noise_var[:, None, None])
    model = zak.PathFit(GRID).fit(estimates, frames, noise_var)
    error = (model.predict(targets) - WHOLE(paths, targets)).energy().sum(0)
    bound = zak.path_bound(GRID, paths, frames, targets, noise_var, *WINDOW).sum(0)
    assert in_db(error / bound).abs().max() < 1.5
    assert in_db(error / model.expected_error(targets).sum(0)).abs().max() < 1.5


def test_it_estimates_each_frames_noise():
    paths, noise_var = veh_a(8), torch.logspace(-6, -3, 61, dtype=torch.float64)
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(paths, L), noise_var[:, None, None]), L)
    assert in_db(model.noise_var / noise_var).abs().max() < 1.7
    error = (model.predict(FAR) - WHOLE(paths, FAR)).energy().sum(0)
    assert in_db(error / zak.path_bound(GRID, paths, L, FAR, noise_var, *WINDOW).sum(0)).max() < 2


def many_paths():
    uniform = torch.rand(2, 24, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return zak.Paths(randn(24), uniform[0] * 2.5e-6, 2e3 * uniform[1] - 1e3).normalized()


@pytest.mark.parametrize(
    "paths",
    [
        on_bins(GRID, [1, 0.7j, 0.5], [1.2, 1.25, 1.4], [0.3, 0.4, 0.33]),
        on_bins(GRID, [1, 0.7j, 0.5], [1.2, 1.2, 1.2], [0.3, -0.4, 0.6]),
        on_bins(GRID, [1, 0.5, 0.3j], [0, 1, 5], [0, 0, 1]),
        veh_a(max_doppler=0),
        many_paths(),
    ],
    ids=["within a bin", "equal delays", "on the grid", "equal Dopplers", "24 paths"],
)
def test_hard_channels_are_resolved(paths):
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(paths, L), 1e-5), L)
    assert model.num_paths == len(paths.gain)
    assert db(model.predict([(60, 60)]), WHOLE(paths, [(60, 60)])) < -28


def test_paths_within_a_bin_are_paired_rightly_so_the_fit_holds_off_the_arms():
    paths, between = zak.VEH_A.stretched(0.3e-6).draw(16, 100, seed=0), [(9, -20)]
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(paths, L), 2e-5), L, 2e-5)
    assert db(model.predict(between), WHOLE(paths, between)) < -40


def test_noise_at_the_windows_edge_does_not_become_a_strong_path_outside_it():
    paths = on_bins(GRID, [1, 0.5], [1.3, -2.99], [0.2, 3.3])
    estimates = noisy(CHANNEL(paths, NINE), 1e-5)
    assert zak.PathFit(GRID).fit(estimates, NINE, 1e-5).paths.gain[1:].abs().sum() < 0.02


def test_noise_alone_and_zeros_give_no_path():
    values = torch.cat([randn(15, 61, 13, 15), torch.zeros(1, 61, 13, 15)])
    model = zak.PathFit(GRID).fit(zak.Taps(values, *WINDOW), L)
    assert not model.num_paths.any() and not model.predict(FAR).values.any()
    assert torch.isfinite(model.expected_error(FAR)).all()


def test_faint_gains_and_batch_mates_change_nothing():
    estimates = noisy(CHANNEL(veh_a(3), L), 1e-5).to(torch.complex64)
    scale = torch.tensor([1, 1e-7, 1e3])[:, None, None, None]
    together = zak.PathFit(GRID)(estimates.with_values(estimates.values * scale), L, FAR)
    alone = zak.PathFit(GRID)(estimates[1], L, FAR)
    assert db(together[1], alone.with_values(alone.values * 1e-7)) < -70


def test_from_the_time_arm_a_far_frequency_comes_with_a_large_expected_error():
    frames = zak.l_shape(30, 0)
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(veh_a(4).normalized(), frames), 1e-5), frames)
    near, far = model.expected_error([(60, 0), (0, 2000)]).unbind(-1)
    assert near.max() < 1e-3 and 1 < far.min() <= far.max() < 2.1


def test_data_that_leaks_into_the_outer_rows_is_not_taken_for_paths():
    profile = zak.Profile([0, 0.5e-6, 1.2e-6, 2.6e-6], [0, 0, 0, 0])
    link, paths = zak.Link(zak.PointPilot(GRID, 2.6e-6, 1e3), 30), profile.draw(8, seed=0)
    estimate = link.sound(paths, L, seed=0)
    assert zak.PathFit(GRID).fit(estimate.taps, L, estimate.tap_var).num_paths.tolist() == [4] * 8


def test_with_a_carrier_it_follows_moving_paths():
    still = veh_a(6)
    paths = zak.Paths(still.gain, still.delay, still.doppler, 800 * randn(6, 6).real, 3.5e9)
    estimates, truth = noisy(CHANNEL(paths, L), 1e-5), WHOLE(paths, [(20, 20)])
    model = zak.PathFit(GRID, carrier_frequency=3.5e9).fit(estimates, L, 1e-5)
    error = (model.predict([(20, 20)]) - truth).energy().sum()
    assert in_db(error / truth.energy().sum()) < -32
    assert abs(in_db(error / model.expected_error([(20, 20)]).sum())) < 2


def test_a_start_from_an_earlier_fit_drops_and_adds_paths():
    old = on_bins(GRID, [1, 0.5j], [0.3, 4.4], [0.2, -0.6])
    new = on_bins(GRID, [1, 0.3], [0.3, 2.1], [0.2, 0.7])
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(new, L), 1e-5), L, start=old)
    assert model.num_paths == 2 and db(model.predict(FAR), WHOLE(new, FAR)) < -35


@pytest.mark.parametrize(("tap_var", "carrier"), [(0, None), (1e-5, None), (1e-5, 3.5e9)])
def test_gradients_match_finite_differences(tap_var, carrier):
    grid, frames = zak.Grid(), zak.l_shape(3)
    paths = on_bins(grid, [1, 0.5j], [0.3, 1.7], [0.2, -0.6])
    estimates = noisy(
        zak.EffectiveChannel(grid, range(-1, 4), range(-2, 3))(paths, frames), tap_var
    )

    def predict(values):
        taps = zak.PathFit(grid, carrier)(estimates.with_values(values), frames, [(6, 4)], 1e-5)
        return taps.on(range(3), range(-1, 2)).values

    assert torch.autograd.gradcheck(
        predict, estimates.values.requires_grad_(), fast_mode=True, atol=1e-4
    )


def test_a_small_grid_is_fitted_exactly_too():
    paths, frames = on_bins(SMALL, [1, 0.5j], [0.3, 2.7], [0.2, -1.6]), zak.l_shape(4)
    channel = zak.EffectiveChannel(SMALL)
    assert db(zak.PathFit(SMALL)(channel(paths, frames), frames, FAR), channel(paths, FAR)) < -80


def test_a_long_l_is_searched_from_its_centre_outwards():
    paths, frames, target = veh_a(), zak.l_shape(300), [(2000, 2000)]
    predicted = zak.PathFit(GRID)(
        noisy(CHANNEL(paths, frames), 1e-5).to(torch.complex64), frames, target
    )
    assert db(predicted, WHOLE(paths, target)) < -30


@pytest.mark.parametrize("joint", [False, True], ids=["alone", "joint"])
@pytest.mark.parametrize("clean", [1e-7, 1e-9, 0])
def test_a_far_cleaner_frame_only_helps(joint, clean):
    paths, frames, target = veh_a(6).to(torch.complex64), zak.l_shape(10), [(10, 10)]
    fit, errors = (zak.JointPathFit if joint else zak.PathFit)(GRID), []
    for corner in 1e-4, clean:
        noise_var = torch.where(frames.any(-1), 1e-4, corner)
        estimates = noisy(CHANNEL(paths, frames), noise_var[:, None, None])[:, None, None]
        errors.append(db(fit(estimates, frames, target, noise_var)[:, 0, 0], WHOLE(paths, target)))
    assert errors[1] < errors[0] - 3
