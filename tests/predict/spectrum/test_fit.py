import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, on_bins, randn, veh_a
from torchotfs.predict.bounds.wiener import WienerBound
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.changes import outdated
from torchotfs.predict.spectrum.doppler.extent import across_frames
from torchotfs.predict.spectrum.model import fit_changing_clusters

GRID, FRAMES, NOISE = zak.Grid(), zak.l_shape(30), 1e-5
WINDOW = range(-2, 11), range(-7, 8)


def seen(paths, frames=FRAMES, grid=GRID):
    return noisy(zak.EffectiveChannel(grid, *WINDOW)(paths, frames), NOISE)


def levels(model, paths, targets, grid=GRID):
    """The real and the expected error in dB, at each target."""
    truth = zak.EffectiveChannel(grid)(paths, targets)
    errors = (model.predict(targets) - truth).energy(), model.expected_error(targets)
    energy = truth.energy().reshape(-1, len(targets)).sum(0)
    return [10 * (x.reshape(-1, len(targets)).sum(0) / energy).log10() for x in errors]


def test_sharp_paths_are_predicted_at_their_bound():
    paths = veh_a(4, seed=1)
    model = zak.SpectrumFit(GRID).fit(seen(paths), FRAMES, NOISE)
    bound = zak.path_bound(GRID, paths, FRAMES, [(120, 120)], NOISE, *WINDOW).sum()
    real, _ = levels(model, paths, [(120, 120)])
    assert real < 10 * math.log10(bound / paths.power().sum()) + 3
    assert (model.num_paths >= 5).all()


@pytest.mark.parametrize("carrier", [None, 3.5e9])
def test_fading_taps_are_predicted_with_an_honest_error_and_fade_to_zero(carrier):
    paths = veh_a(6, seed=2, rays=20, carrier_frequency=carrier)
    model = zak.SpectrumFit(GRID, carrier).fit(seen(paths), FRAMES)
    real, expected = levels(model, paths, [(1, 0), (5, 0), (0, 10), (5, 5), (100, 0), (300, 300)])
    assert (real < real.new_tensor([-23, -10, -44, -10, 0.01, 0.01])).all()
    assert ((real - expected).abs() < 4).all() and (model.num_clusters == 6).all()


def test_rays_at_independent_angles_are_resolved_where_they_crowd_the_spectrum():
    rays = zak.Profile(*(list(x) * 20 for x in (zak.VEH_A.delay, zak.VEH_A.power_db)))
    paths = rays.draw(8, 300, seed=7)
    real, _ = levels(zak.SpectrumFit(GRID).fit(seen(paths), FRAMES), paths, [(1, 0), (5, 0)])
    assert real[0] < -27 and real[1] < -5


def test_clusters_that_share_delay_taps_get_spectra_of_their_own():
    paths, targets = zak.CDL("C", 300e-9).draw(3, 200.0, seed=0), [(1, 0), (2, 0)]
    estimates, truth = seen(paths), zak.EffectiveChannel(GRID)(paths, targets)
    real, expected = levels(zak.SpectrumFit(GRID).fit(estimates, FRAMES), paths, targets)
    classical = db(zak.Burg()(estimates, FRAMES, targets)[:, 1], truth[:, 1])
    assert real[1] < classical - 8 and ((real - expected).abs() < 3).all()


def test_a_line_of_sight_is_followed_past_the_reach_of_the_fading_round_it():
    paths = zak.Profile.tdl("D", 100e-9).draw(4, 400.0, seed=0)
    real, _ = levels(zak.SpectrumFit(GRID).fit(seen(paths), FRAMES), paths, [(62, 0), (900, 0)])
    # The fading taps hold 11 % of the power, so −9.5 dB is the most that can be had.
    assert real[0] < -4 and abs(real[1]) < 0.01


def test_a_faint_path_past_the_others_dopplers_is_found_from_frame_to_frame():
    paths = zak.Paths([1, 0.4, 0.02], [0, 0.2e-6, 0.2e-6], [-260, 830, -900])
    geometry = Geometry.around(GRID, *WINDOW, FRAMES, None)
    values = geometry.prepared(seen(paths).values[None].to(torch.complex128))
    row = FRAMES[:, 1] == 0
    weighted, time = values[:, row] / NOISE**0.5, 1.2 * FRAMES[row, 0].double()
    low, high = across_frames(geometry, weighted, time, (-0.25, 0.75))
    assert low == pytest.approx(-900 * GRID.duration, abs=0.03) and high == 0.75
    assert across_frames(geometry, weighted, time, (-0.75, 0.75)) == (-0.75, 0.75)


def test_dense_scattering_comes_close_to_the_filter_that_knows_it():
    paths, targets = veh_a(8, 300, seed=3, rays=200), [(1, 0)]
    estimates, truth = seen(paths), zak.EffectiveChannel(GRID)(paths, targets)
    told = db(WienerBound(GRID, zak.VEH_A, 300)(estimates, FRAMES, targets, NOISE), truth)
    assert told < -22 and db(zak.SpectrumFit(GRID)(estimates, FRAMES, targets), truth) < told + 3


def test_the_wiener_bound_is_the_dense_filter_of_the_jakes_spectrum():
    profile, frames, targets = (
        zak.Profile([0, 0.7e-6], [0, -5]),
        zak.l_shape(4, 2),
        [(1, 0), (1, 2)],
    )
    window = range(-2, 6), range(-3, 4)
    channel = zak.EffectiveChannel(GRID, *window)
    estimates = noisy(
        channel(profile.draw(3, 200, seed=0, rays=50), frames).to(torch.float64), 1e-3
    )
    # Chebyshev nodes of equal power integrate the spectrum exactly.
    doppler = 200 * torch.cos(math.pi * (torch.arange(32).double() + 0.5) / 32).repeat(2)
    share = (10 ** (torch.tensor([0, -5.0]).double() / 10)).repeat_interleave(32)
    delay = torch.tensor(profile.delay).double().repeat_interleave(32)
    rays = zak.Paths(*(x[:, None] for x in ((share / share.sum()).sqrt(), delay, doppler)))
    past, future = (channel(rays, x).values.flatten(1).T for x in (frames, targets))
    weights = future @ torch.linalg.solve(past.mH @ past + 1e-3 * torch.eye(64), past.mH)
    dense = (estimates.values.flatten(1) @ weights.T).view(3, 2, 8, 7)
    fast = WienerBound(GRID, profile, 200)(estimates, frames, targets, 1e-3)
    assert db(fast.on(*window).values, dense) < -25


@pytest.mark.parametrize(
    ("frames", "target"),
    [
        (zak.l_shape(20, 0), (1, 0)),
        (zak.l_shape(0, 20), (0, 3)),
        (zak.l_shape(12).flip(0) + torch.tensor([40, -9]), (41, -8)),
        (torch.cartesian_prod(torch.arange(-7, 1), torch.arange(-2, 1)), (1, 1)),
        (torch.tensor([[0, 0]]), (0, 0)),
    ],
)
def test_any_frames_serve(frames, target):
    paths = veh_a(2, 100, seed=4, rays=20)
    assert levels(zak.SpectrumFit(GRID).fit(seen(paths, frames), frames), paths, [target])[0] < -25


def test_paths_that_fit_a_few_frames_of_fading_taps_are_not_believed():
    frames = [(0, 0), *(frame for n in (1, 4, 13, 30) for frame in ((-n, 0), (0, -n)))]
    paths = veh_a(3, 100, seed=8, rays=20)
    model = zak.SpectrumFit(GRID).fit(seen(paths, frames), frames, NOISE)
    assert (levels(model, paths, [(5, 0), (20, 0), (60, 0)])[0] < 0.5).all()


@pytest.mark.parametrize("since", [0, -1, -6])
def test_a_path_that_has_just_appeared_is_carried_on(since):
    old, new = zak.Paths([1, 0.4j], [0, 1e-6], [310, -620]), zak.Paths([0.9], [0.4e-6], [-130])
    added = zak.EffectiveChannel(GRID, *WINDOW)(new, FRAMES)
    estimates = seen(old) + added.with_values(added.values * (FRAMES[:, :1, None] >= since))
    truth = zak.EffectiveChannel(GRID)(old, [(2, 0)]) + zak.EffectiveChannel(GRID)(new, [(2, 0)])
    assert db(zak.SpectrumFit(GRID)(estimates, FRAMES, [(2, 0)]), truth) < -30


@pytest.mark.parametrize("last", [*range(-30, -22), -15])
def test_frames_up_to_a_path_that_vanishes_are_outdated_however_early(last):
    old, gone = zak.Paths([1, 0.4j], [0, 1e-6], [310, -620]), zak.Paths([0.9], [0.4e-6], [-130])
    added = zak.EffectiveChannel(GRID, *WINDOW)(gone, FRAMES).values
    values = seen(old).values + added * (FRAMES[:, :1, None] <= last)
    wrong = outdated(values[None, None].to(torch.complex128), FRAMES)[0]
    assert torch.equal(wrong > 0, FRAMES[:, 0] <= last)


def test_noisy_frames_are_no_change_of_the_channel():
    values = seen(veh_a(4, seed=9)).values.to(torch.complex128)
    values[:, 1::4] += 0.1 * randn(*values[:, 1::4].shape)
    assert not outdated(values[:, None], FRAMES)[:, FRAMES[:, 0] > -24].any()


def test_after_a_change_the_older_frames_still_give_the_extent_of_the_dopplers():
    paths, new = veh_a(3, seed=10), zak.Paths([0.5], [0.4e-6], [-130.0])
    added = zak.EffectiveChannel(GRID, *WINDOW)(new, FRAMES)
    estimates = seen(paths) + added.with_values(added.values * (FRAMES[:, :1, None] >= -4))
    geometry = Geometry.around(GRID, *WINDOW, FRAMES, None)
    noise_var = torch.full((3, 1, len(FRAMES)), NOISE, dtype=torch.float64)
    lost = torch.zeros(3, len(FRAMES), dtype=torch.bool)
    clusters, *_ = fit_changing_clusters(geometry, estimates.values[:, None], noise_var, lost)
    for item, doppler in zip(clusters, paths.doppler * GRID.duration, strict=True):
        atoms = item.whitened.doppler
        assert atoms[0] < doppler.min() and doppler.max() < atoms[-1]


def test_phase_noise_does_not_turn_sharp_paths_into_fading():
    paths = on_bins(GRID, [1, 0.6j, 0.4], [0, 2.3, 5.1], [0.4, -0.7, 0.1])
    estimates = seen(paths)
    jitter = torch.exp(1j * math.radians(1) * randn(len(FRAMES), 1, 1, dtype=torch.float64))
    model = zak.SpectrumFit(GRID).fit(
        estimates.with_values(estimates.values * jitter), FRAMES, NOISE
    )
    assert levels(model, paths, [(60, 60)])[0] < -20


def test_antenna_pairs_learn_their_spectrum_together():
    angles = 3 * randn(2, 3, 120, dtype=torch.float64)
    pairs = zak.between_arrays(veh_a(3, 300, seed=5, rays=20), *angles, 2, 2)
    alone, joint = (
        levels(zak.SpectrumFit(GRID, joint=joint).fit(seen(pairs), FRAMES), pairs, [(4, 0)])[0]
        for joint in (False, True)
    )
    assert joint < alone - 2


def test_the_gradient_is_that_of_the_linear_map_to_the_prediction():
    estimates = seen(veh_a(max_doppler=300, seed=6, rays=20))
    values = estimates.values.requires_grad_()
    predicted = zak.SpectrumFit(GRID)(estimates.with_values(values), FRAMES, [(1, 0)], NOISE)
    (gradient,) = torch.autograd.grad(predicted.energy().sum(), values)
    # Euler's rule for a quadratic form.
    slope = (gradient.conj() * values).real.sum()
    assert slope.item() == pytest.approx(2 * predicted.energy().item(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("level", [0, 1e-15, 1e12])
def test_silent_faint_and_huge_channels_without_noise_are_served(dtype, level):
    paths, frames = (
        on_bins(GRID, [level + 0j, 0.5j * level], [0, 3], [0, 0.3]).to(dtype),
        zak.l_shape(9),
    )
    taps = zak.EffectiveChannel(GRID, *WINDOW)(paths, frames)
    model, truth = (
        zak.SpectrumFit(GRID).fit(taps, frames),
        zak.EffectiveChannel(GRID)(paths, [(9, 9)]),
    )
    predicted = model.predict([(9, 9)]).to(torch.float64)
    assert model.expected_error([(9, 9)]).isfinite().all()
    assert db(predicted, truth.to(torch.float64)) < -40 if level else not predicted.values.any()
