import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, channel_matrix, db, noisy, randn, random_taps, veh_a
from torchotfs.predict.wrappers import Stacked
from torchotfs.receiver.equalisation.lmmse import equalise_streams

GRID = zak.Grid()
PILOT = zak.PointPilot(GRID, max_doppler=1e3)


def arrays(count, receivers, transmitters):
    return zak.between_arrays(
        veh_a(count).normalized(), *(3 * randn(2, count, 6).real), receivers, transmitters
    )


def test_gains_follow_the_array_geometry():
    paths = zak.between_arrays(
        zak.Paths([2.0], [0], [0]), torch.tensor([math.pi / 6]), torch.tensor([math.pi / 2]), 3, 2
    )
    expected = 2 * torch.tensor([1, 1j, -1])[:, None] * torch.tensor([1, -1])
    assert torch.allclose(paths.gain[..., 0].cfloat(), expected, atol=1e-5)


@pytest.mark.parametrize("layout", [PILOT, zak.Layout(GRID)], ids=["pilot", "none"])
def test_one_antenna_at_each_end_equals_the_single_link(layout):
    paths, sent, frames = veh_a(2), randn(2, 2, layout.num_symbols), [(0, 0), (3, 1)]

    def through(link, paths):
        belief = None if layout.guard else link.perfect(paths, frames)
        return link.equalise(link.send(paths, frames, sent, seed=0), belief)

    single, mimo = (
        through(zak.Link(layout, 12), paths),
        through(zak.MimoLink(layout, 12, 1), paths[:, None, None]),
    )
    assert torch.allclose(mimo[0], single[0]) and torch.allclose(mimo[1], single[1])


@pytest.mark.parametrize(("receivers", "streams"), [(2, 2), (4, 3), (1, 2)])
def test_the_block_banded_equaliser_equals_a_dense_solve(receivers, streams):
    taps, y = (
        random_taps(range(-1, 3), range(2), receivers, streams),
        randn(receivers, *SMALL.shape),
    )
    h = torch.cat(
        [
            torch.cat([channel_matrix(SMALL, taps[r, t]) for t in range(streams)], 1)
            for r in range(receivers)
        ]
    )
    weights = torch.linalg.solve(h.mH @ h + 0.1 * torch.eye(h.shape[1]), h.mH)
    gain = (weights @ h).diagonal().real.view(streams, -1).mean(-1)
    symbols, error_var = equalise_streams(
        SMALL, y, taps, torch.tensor(0.1, dtype=torch.float64), range(0)
    )
    assert db(symbols.flatten(1), (weights @ y.flatten()).view(streams, -1) / gain[:, None]) < -120
    assert torch.allclose(error_var.flatten(), 1 / gain - 1)


def test_four_pilots_in_one_guard_give_every_pairs_taps_and_an_honest_variance():
    link, paths = zak.MimoLink(PILOT, 15, 4), arrays(1, 4, 4).to(torch.complex64)
    sent = randn(1, 1, link.num_symbols).cfloat()
    y = link.send(paths, [(0, 0)], sent, seed=0)
    symbols, variance = link.equalise(y)
    assert db(link.believe(y).taps, link.channel(paths, [(0, 0)])) < -18
    assert abs(10 * ((symbols - sent).abs().square().mean() / variance.mean()).log10()) < 1


def test_the_joint_fits_beat_separate_fits_and_one_knows_its_error():
    paths, frames, target = arrays(3, 2, 2).to(torch.complex64), zak.l_shape(15), [(60, 60)]
    estimates = noisy(zak.EffectiveChannel(GRID, PILOT.delay, PILOT.doppler)(paths, frames), 3e-5)
    truth, model = (
        zak.EffectiveChannel(GRID)(paths, target),
        zak.JointPathFit(GRID).fit(estimates, frames),
    )
    error = (model.predict(target) - truth).energy().sum()
    assert (
        db(model.predict(target), truth)
        < db(zak.PathFit(GRID)(estimates, frames, target), truth) - 3
    )
    assert abs(10 * (error / model.expected_error(target).sum()).log10()) < 2.5
    assert db(Stacked(zak.ESPRIT())(estimates, frames, target), truth) < db(
        zak.ESPRIT()(estimates, frames, target), truth
    )


def test_the_joint_fit_has_the_gradient_of_finite_differences():
    paths, frames = (
        zak.Paths([[[1, 0.5j], [0.3, -1]]], [0.1e-6, 0.7e-6], [200, -500]),
        zak.l_shape(3),
    )
    estimates = zak.EffectiveChannel(GRID, range(-1, 4), range(-2, 3))(paths, frames)
    direction = randn(*estimates.values.shape)

    def loss(step):
        taps = zak.JointPathFit(GRID)(
            estimates.with_values(estimates.values + step * direction), frames, [(4, 2)], 1e-5
        )
        return taps.on(range(3), range(1)).values.real.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert float(torch.autograd.grad(loss(step), step)[0]) == pytest.approx(
        float(loss(1e-4) - loss(-1e-4)) / 2e-4, rel=0.02
    )


@pytest.mark.parametrize("count", [2, 3])
def test_each_item_has_its_own_tpnr_at_all_its_antennas(count):
    levels, paths, frames = 20 * torch.arange(count)[:, None], arrays(count, 2, 2), [(0, 0)]
    link = zak.MimoLink(zak.Layout(GRID), levels, 2)
    noise = link.send(paths, frames, torch.zeros(link.num_symbols), seed=0)
    wanted = zak.noise_var_for_tpnr(GRID, levels)
    assert torch.allclose(noise.abs().square().mean((2, 3, 4)), wanted, rtol=0.1)
    together = link.expected_sinr(link.perfect(paths, frames))
    for i in range(count):
        alone = zak.MimoLink(link.layout, 20 * i, 2)
        assert torch.allclose(together[i], alone.expected_sinr(alone.perfect(paths[i], frames)))


def test_one_channel_serves_a_sweep_of_tpnrs():
    link, paths = (
        zak.MimoLink(zak.Layout(SMALL), torch.tensor([[0], [10], [20]]), 2),
        arrays(1, 2, 2),
    )
    sent = randn(1, link.num_symbols)
    y = link.send(paths[0], [(0, 0)], sent, seed=0)
    symbols, variance = link.equalise(y, link.perfect(paths[0], [(0, 0)]))
    assert symbols.shape == (3, *sent.shape) and (variance.diff(dim=0) < 0).all()
