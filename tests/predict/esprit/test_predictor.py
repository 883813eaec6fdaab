import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, on_bins, randn, veh_a

GRID = zak.Grid()
CHANNEL = zak.EffectiveChannel(GRID, range(-2, 11), range(-7, 8))
FRAMES, FAR = zak.l_shape(30), [(120, 120), (360, 360), (-7, 45)]


def error_on_support(paths, frames=FRAMES, targets=FAR, predictor=None):
    model = (predictor or zak.ESPRIT()).fit(CHANNEL(paths, frames), frames)
    truth = CHANNEL(paths, targets)
    return db(model.predict(targets).values, truth.values * model.support.unsqueeze(-3))


@pytest.mark.parametrize("fallback", [True, False])
def test_without_noise_it_is_exact_on_its_support(fallback):
    assert error_on_support(veh_a(24), predictor=zak.ESPRIT(fallback)) < -100


def test_the_model_shows_theorem_3s_parameters():
    paths = veh_a()
    model = zak.ESPRIT(support_db=-400).fit(CHANNEL(paths, FRAMES), FRAMES)
    alpha = torch.exp(2j * math.pi * paths.doppler * GRID.frame_duration)
    order = (alpha[:, None] - model.alpha).abs().argmin(-1)
    each = CHANNEL(
        zak.Paths(paths.gain[:, None], paths.delay[:, None], paths.doppler[:, None]), [(0, 0)]
    )
    assert model.num_paths == 6 and model.corner == (0, 0)
    assert torch.allclose(model.alpha[order], alpha)
    assert torch.allclose(
        model.beta[order], torch.exp(-2j * math.pi * paths.delay * GRID.frame_bandwidth)
    )
    assert db(model.signatures[order], each[:, 0]) < -150


def test_each_item_gets_its_own_path_count_and_result():
    paths = veh_a(4).normalized()
    present = torch.arange(6) < torch.tensor([[0], [1], [2], [4]])
    paths = zak.Paths(paths.gain * present, paths.delay, paths.doppler)
    estimates = noisy(CHANNEL(paths, FRAMES), 1e-7)
    model = zak.ESPRIT().fit(estimates, FRAMES)
    assert model.num_paths.tolist() == [0, 1, 2, 4]
    for item in range(1, 4):
        assert db(model.predict(FAR)[item], zak.ESPRIT()(estimates[item], FRAMES, FAR)) < -150


@pytest.mark.parametrize(
    "paths",
    [
        veh_a(4, max_doppler=0),
        zak.Paths([1j], [0.4e-6], [333]),
        zak.Paths([1, 0.5, 0.3j], [0, 0.7e-6, 1.3e-6], [400, 400, -150]),
        zak.Paths([1, 0.5, 0.3j], [0.7e-6, 0.7e-6, 1.3e-6], [400, -270, -150]),
        on_bins(GRID, [1, 0.5, 0.3j], [0, 2, 5], [0, 1, -1]),
        on_bins(GRID, [1, 0.5, 0.3j], [0, 1, 5], [0, 0, 1]),
    ],
    ids=["no Doppler", "one path", "same Doppler", "same delay", "on the grid", "neither arm"],
)
def test_channels_that_break_the_papers_assumptions_are_still_exact(paths):
    assert error_on_support(paths) < -100


def test_without_the_fallback_equal_dopplers_defeat_it():
    assert error_on_support(veh_a(4, max_doppler=0), predictor=zak.ESPRIT(fallback=False)) > -10


def test_the_fallback_works_in_noise():
    paths = veh_a(16, max_doppler=0)
    predicted = zak.ESPRIT()(noisy(CHANNEL(paths, FRAMES), 1e-5), FRAMES, [(60, 60)])
    assert db(predicted, CHANNEL(paths, [(60, 60)])) < -23


@pytest.mark.parametrize(
    ("frames", "targets"),
    [
        (zak.l_shape(20, 0), [(100, 0), (-50, 0)]),
        (zak.l_shape(0, 20), [(0, 100)]),
        (zak.l_shape(25, 9), FAR),
        (zak.l_shape(2, 25), FAR),
        (FRAMES.flip(0) + torch.tensor([5, -9]), FAR),
        (-FRAMES, FAR),
    ],
    ids=["time", "frequency", "unequal", "short time arm", "moved and reversed", "mirrored"],
)
def test_other_arms_are_exact_too(frames, targets):
    assert error_on_support(veh_a(3), frames, targets) < -100


def test_faint_gains_in_single_precision_change_nothing():
    estimates = noisy(CHANNEL(veh_a(2), FRAMES), 1e-5).to(torch.complex64)
    faint = zak.ESPRIT()(estimates.with_values(estimates.values * 1e-7), FRAMES, FAR)
    assert db(faint.values * 1e7, zak.ESPRIT()(estimates, FRAMES, FAR).values) < -60


def test_zeros_and_noise_alone_predict_zero():
    values = torch.stack([torch.zeros(61, 13, 15), randn(61, 13, 15)])
    assert not zak.ESPRIT()(zak.Taps(values, range(13), range(15)), FRAMES, FAR).values.any()


def test_it_estimates_the_noise_and_roughly_its_own_error():
    paths = veh_a(64)
    model = zak.ESPRIT().fit(noisy(CHANNEL(paths, FRAMES), 1e-5), FRAMES)
    ratio = model.expected_error(FAR) / (model.predict(FAR) - CHANNEL(paths, FAR)).energy()
    assert float(model.noise_var.mean()) == pytest.approx(1e-5, rel=0.05)
    assert (10 * ratio.median(0).values.log10()).abs().max() < 3


@pytest.mark.parametrize(
    ("frames", "targets", "noise_var", "cause"),
    [
        (zak.l_shape(4, 0), [(1, 0), (3, 2)], None, r"target \(3, 2\).*no frequency arm"),
        (zak.l_shape(0, 4), [(3, 2)], None, r"target \(3, 2\).*no time arm"),
        ([(0, 0), (-1, 0), (-2, 0), (0, -1), (5, 5)], FAR, None, r"\(5, 5\) lies on neither"),
        ([(0, 0), (-1, 0), (-2, 0), (-4, 0), (-8, 0)], FAR, None, "adjacent"),
        ([(0, 0), (-1, 0), (-2, 0), (0, -1), (0, 0)], FAR, None, r"\(0, 0\) more than once"),
        (zak.l_shape(3), FAR, None, "estimates must have shape"),
        (zak.l_shape(2), FAR, -1.0, "noise_var must not be negative"),
        (zak.l_shape(2), FAR, torch.ones(4), "noise_var"),
    ],
)
def test_what_it_cannot_determine_is_refused_by_name(frames, targets, noise_var, cause):
    with pytest.raises(ValueError, match=cause):
        zak.ESPRIT()(zak.Taps(randn(5, 3, 3), range(3), range(3)), frames, targets, noise_var)


def test_one_tap_per_path_with_zeros_between_is_not_taken_for_noise():
    def taps(frames):
        phase = torch.as_tensor(frames).double() @ torch.tensor([[0.7, -2.0], [1.1, 0.4]]).double()
        return zak.Taps(torch.diag_embed(torch.exp(1j * phase)), range(2), range(2))

    assert db(zak.ESPRIT()(taps(FRAMES), FRAMES, FAR), taps(FAR)) < -100


def test_a_path_count_that_is_too_high_does_not_blow_up_the_prediction():
    paths, frames = veh_a(200), zak.l_shape(10)
    # Understating the noise makes step 1 count too many paths.
    predicted = zak.ESPRIT(fallback=False)(noisy(CHANNEL(paths, frames), 1e-5), frames, FAR, 2e-6)
    assert (predicted.energy() / paths.power()[:, None]).max() < 20


@pytest.mark.parametrize("max_doppler", [50, 250])
def test_paths_that_only_the_fallback_tells_apart_do_not_inflate_the_expected_error(max_doppler):
    paths = veh_a(32, max_doppler)
    model = zak.ESPRIT().fit(noisy(CHANNEL(paths, FRAMES), 1e-5), FRAMES, 1e-5)
    targets = [(1, 0), (10, 10), (60, 60)]
    error = (model.predict(targets) - CHANNEL(paths, targets)).energy()
    assert (10 * (model.expected_error(targets).sum(0) / error.sum(0)).log10()).abs().max() < 4


def test_the_support_follows_the_noise_unless_it_is_set():
    paths, near = veh_a(8), [(1, 0)]
    for tap_var in 1e-5, 1e-7, 1e-9:
        # Six signatures from 61 frames keep this much of the noise in the window's 195 taps.
        level = 10 * math.log10(6 / 61 * 195 * tap_var) + 3
        estimates = noisy(CHANNEL(paths, FRAMES), tap_var)
        assert db(zak.ESPRIT()(estimates, FRAMES, near), CHANNEL(paths, near)) < level
    energy = estimates.values.abs().square().mean(1)
    fixed = zak.ESPRIT(support_db=-40).fit(estimates, FRAMES).support
    assert torch.equal(fixed, energy >= 1e-4 * energy.amax((1, 2), keepdim=True))


@pytest.mark.parametrize("length", [6, 8, 12])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_frames_that_repeat_exactly_add_no_path_and_keep_the_gradient_small(length, dtype):
    paths, frames = zak.Paths([1, 1, 1], [0, 1e-6, 2e-6], [0, 0, 0]).to(dtype), zak.l_shape(length)
    estimates = zak.EffectiveChannel(GRID)(paths, frames)
    model = zak.ESPRIT().fit(estimates.with_values(estimates.values.requires_grad_()), frames)
    model.predict([(5, 5)]).energy().sum().backward()
    assert model.num_paths == 3 and estimates.values.grad.abs().max() < 10


def test_at_a_high_tpnr_a_predicted_frame_carries_256_qam():
    paths, target = zak.VEH_A.draw(2, seed=0).normalized(), [(5, 5)]
    estimate = zak.Link(zak.PointPilot(GRID), 50).sound(paths, FRAMES, seed=1)
    code, link = zak.NRCode(26, GRID.size, table=2), zak.Link(zak.Layout(GRID), 50)
    bits = (randn(2, 1, code.info_bits).real > 0).long()
    belief = zak.Belief.predicted(zak.ESPRIT(), estimate, FRAMES, target)
    assert code.bits_per_symbol == 8 and link(paths, target, code, bits, belief, seed=2)[1].all()
