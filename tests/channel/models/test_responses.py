import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn
from torchotfs.channel.measured.faults import phase_jumps
from torchotfs.channel.models.responses import sampled

GRID = zak.Grid()


def recorded(paths, snapshots=40, subcarriers=96, step=5e-4, spacing=180e3):
    """The definition, term by term."""
    t = torch.arange(snapshots).double()[:, None, None] * step
    f = (torch.arange(subcarriers).double()[:, None] - subcarriers // 2) * spacing
    gain, delay, doppler = (x[..., None, None, :] for x in paths.arrays().values())
    values = (gain * torch.exp(2j * math.pi * (doppler * t - delay * f))).sum(-1)
    return zak.Response(values.to(paths.gain.dtype), step, spacing)


def worst_db(response, paths, frames, grid=GRID, shift=0):
    channel = zak.EffectiveChannel(grid)
    truth = channel(paths, [(n + shift, m) for n, m in frames])
    return float(10 * ((channel(response, frames) - truth).energy() / truth.energy()).max().log10())


@pytest.mark.parametrize(
    ("rays", "doppler", "step", "spacing", "subcarriers"),
    [(1, 815, 5e-4, 180e3, 96), (20, 300, 3e-4, 60e3, 255), (1, 3e3, 1e-4, 312.5e3, 64)],
)
def test_sampled_paths_replay_as_their_own_taps_up_to_the_first_snapshot(
    rays, doppler, step, spacing, subcarriers
):
    paths = zak.VEH_A.draw(3, doppler, seed=1, rays=rays)
    response = recorded(paths, 64, subcarriers, step, spacing)
    assert worst_db(response, paths, [(0, 0), (1, 1), (3, -1), (6, 0)]) < -40


@pytest.mark.parametrize("pulse", [zak.Gaussian(), zak.GaussianSinc(), zak.RRC(0.03, 0.5)])
def test_a_replay_holds_for_other_pulses_and_grids(pulse):
    grid, paths = zak.Grid(32, 24, 30e3, pulse), zak.VEH_A.draw(2, 400, seed=2)
    assert worst_db(recorded(paths), paths, [(4, 0), (9, 2)], grid) < -40


def test_null_guards_and_dc_are_bridged():
    paths = zak.VEH_A.draw(2, 500, seed=3)
    values = recorded(paths).values
    values[..., [0, 1, 2, 47, 48, 49, 94, 95]] = 0
    assert worst_db(zak.Response(values, 5e-4, 180e3), paths, [(2, 0), (5, 1)]) < -40


def test_noise_beyond_the_delay_period_is_left_out():
    paths = zak.VEH_A.draw(2, 500, seed=4)
    values = recorded(paths, 48, 512, 2.5e-4, 15e3).values
    noisy = zak.Response(values + 0.1 * randn(*values.shape).to(values.dtype), 2.5e-4, 15e3)
    assert worst_db(noisy, paths, [(5, 0)]) < -22


def test_frame_zero_sits_where_it_is_put_for_each_link():
    paths = zak.VEH_A.draw(2, 500, seed=5)
    response = recorded(paths).starting_at(torch.tensor([10, 20]))
    for link, shift in enumerate((5, 10)):
        assert worst_db(response[link], paths[link], [(-3, 0), (2, 1)], shift=shift) < -40


def test_a_link_alone_replays_as_in_a_batch_and_carries_gradients():
    values = recorded(zak.VEH_A.draw(3, 500, seed=6)).values.requires_grad_()
    channel, response = zak.EffectiveChannel(GRID), zak.Response(values, 5e-4, 180e3)
    alone = channel(zak.Response(values[1].detach(), 5e-4, 180e3), [(3, 1)])
    for _ in range(2):
        taps = channel(response, [(3, 1)])
        taps[1].energy().sum().backward()
    assert db(taps[1], alone) < -80
    assert values.grad[1].any() and not values.grad[[0, 2]].any()


def test_frames_decode_over_a_response():
    response = recorded(zak.Paths([1, 0.5j], [0, 1e-6], [100, -300])).starting_at(8)
    link = zak.Link(zak.PointPilot(GRID, max_doppler=400), 25)
    code = zak.NRCode(10, link.num_symbols)
    assert link(response, [(-2, 1)], code, torch.ones(1, code.info_bits), seed=0)[1].all()


@pytest.mark.parametrize(
    ("frame", "message"),
    [((-1, 0), "n = -1 .* recorded time"), ((20, 0), "n = 20"), ((0, 2), "m = 2 .* recorded band")],
)
def test_a_frame_outside_the_recording_is_refused_by_name(frame, message):
    with pytest.raises(ValueError, match=message):
        zak.EffectiveChannel(GRID)(recorded(zak.VEH_A.draw(seed=0, max_doppler=100)), [frame])


def test_a_replay_names_the_unit_that_it_lacks():
    with pytest.raises(ValueError, match="its subcarrier_spacing"):
        zak.EffectiveChannel(GRID)(zak.Response(torch.ones(8, 64), step=1e-3), [(0, 0)])


def test_a_doppler_at_the_edge_of_the_snapshot_rate_draws_a_warning():
    with pytest.warns(UserWarning, match="edge of the snapshot rate"):
        zak.EffectiveChannel(GRID)(recorded(zak.Paths([1.0], [0.0], [985.0])), [(5, 0)])


def test_sampling_follows_the_definition():
    paths = zak.VEH_A.draw(2, seed=7)
    assert db(sampled(paths, 40, 96, 5e-4, 180e3).values, recorded(paths).values) < -110


@pytest.mark.parametrize(("rays", "doppler"), [(1, 950), (20, 760), (20, 50)])
def test_random_phases_are_told_from_fading_however_fast(rays, doppler):
    values = recorded(zak.VEH_A.draw(4, doppler, seed=8, rays=rays)).values
    assert not phase_jumps(torch.cat([values, values + 0.3 * randn(*values.shape)])).any()
    if doppler < 100:
        assert phase_jumps(values * randn(40, 1).sgn()).all()
