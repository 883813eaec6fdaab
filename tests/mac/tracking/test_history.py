import pytest
import torch

import torchotfs as zak
from tests.helpers import randn, random_taps
from torchotfs.link.adaptive.link import AdaptiveLink, Control
from torchotfs.mac.tracking.corrections import as_loud_as, joined, realigned
from torchotfs.mac.tracking.history import NEXT, History

GRID = zak.Grid(24, 24, 28.8e3)
WINDOW = range(-2, 6), range(-5, 6)
FRAMES, TAP_VAR, NOISE_VAR = 20, 2e-5, 0.01


def follow(truth):
    """Which fits ran ``[F, 2, B]``, and the errors of the one-step predictions ``[F, B]``."""
    noisy = truth.values + TAP_VAR**0.5 * randn(*truth.values.shape[1:], seed=3)
    history = History(zak.PathFit(GRID, max_paths=12), 10, truth.with_values(0 * noisy[:, 0]))
    ran, errors = [], []
    for n in range(FRAMES):
        forecast = history.forecast
        expected = zak.Belief(forecast.mean[:, NEXT], forecast.error[:, NEXT], NOISE_VAR)
        errors.append((expected.taps.on(*WINDOW) - truth[:, n]).energy())
        variance = torch.full((len(noisy),), TAP_VAR, dtype=torch.float64)
        history.add(truth.with_values(noisy[:, n]), variance, expected, 4)
        ran.append(history.ran)
    return torch.stack(ran), torch.stack(errors)


@pytest.fixture(scope="module")
def truth():
    """Two sharp paths, and taps that fade."""
    sharp = zak.Paths([0.8, 0.6j], [0, 2e-6], [310, -120])
    fading = zak.VEH_A.draw(max_doppler=300.0, seed=0, rays=20)
    channel, frames = zak.EffectiveChannel(GRID, *WINDOW), [(n, 0) for n in range(FRAMES)]
    values = [channel(paths.to(torch.complex128), frames).values for paths in (sharp, fading)]
    return zak.Taps(torch.stack(values), *WINDOW)


@pytest.fixture(scope="module")
def followed(truth):
    return follow(truth)


def test_each_channel_gets_the_fit_that_serves_it_and_mostly_pays_for_no_other(followed):
    ran, errors = (x[10:].double().mean(0) for x in followed)
    (paths_of_sharp, paths_of_fading), (_, spectrum_of_fading) = ran
    assert paths_of_sharp == spectrum_of_fading == 1 and ran[1, 0] < 0.5 and paths_of_fading < 1
    assert errors[0] < 1e-3 and errors[1] < 0.05


def test_a_channel_is_followed_alike_alone_and_in_a_batch(truth, followed):
    for alone, together in zip(follow(truth[:1]), followed, strict=True):
        torch.testing.assert_close(alone, together[..., :1], rtol=1e-3, atol=1e-7)


def test_a_good_prediction_betters_a_pilot_and_a_wrong_one_does_no_harm():
    taps = random_taps(*WINDOW, 3)
    read = taps.with_values(taps.values + 0.01 * randn(*taps.values.shape, seed=1))
    predicted = taps.with_values(taps.values * torch.tensor([1, -1, -1])[:, None, None])
    pilot, has_pilot = zak.Estimate.of(read, 1e-4, 0.1), torch.tensor([True, True, False])
    belief = joined(zak.Belief(predicted, 0.0, 0.1), pilot, has_pilot)
    good, wrong, _ = (belief.taps - taps).energy() / (read - taps).energy()
    assert good < 0.2 and wrong < 1.05 and torch.equal(belief.taps.values[2], predicted.values[2])


def test_a_lost_frames_power_corrects_the_taps_only_where_it_is_clearly_another():
    y = randn(3, 50, 50) * torch.tensor([1.1, 0.35, 0.35]).sqrt()[:, None, None]
    taps = zak.Taps(y.new_ones(3, 1, 1), range(1), range(1))
    scaled, off = as_loud_as(y, taps, torch.tensor(0.1), torch.tensor([True, True, False]))
    assert off.tolist() == [False, True, False]
    assert scaled.energy().tolist() == pytest.approx([1, 0.25, 1], abs=0.02)


def test_a_frame_whose_taps_are_off_by_a_common_factor_decodes_at_once(generator):
    link = AdaptiveLink.on_demand(zak.PointPilot(GRID, 4e-6, 500))
    sent = Control(torch.zeros(3).long(), torch.full((3,), 12))
    bits = torch.randint(2, (3, link.most_bits), generator=generator)
    x, size = link.modulate(bits, sent, torch.complex64)
    y = zak.AWGN()(x * torch.tensor([0.6 + 0.4j, -1.2 + 0.9j, 0])[:, None, None], 0.01, seed=0)
    belief = zak.Belief(zak.Taps(y.new_ones(3, 1, 1), range(1), range(1)), 0.0, 0.01)
    first = link.decode(y, sent, belief)
    again = realigned(link, y, sent, belief, first)
    assert not first.crc_ok.any() and again.crc_ok.tolist() == [True, True, False]
    assert (again.bits == bits)[:2, : size[0]].all()
