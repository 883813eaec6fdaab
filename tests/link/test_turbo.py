import itertools
from dataclasses import replace

import pytest
import torch

import torchotfs as zak
from torchotfs.channel.interference import leaked_power
from torchotfs.experiments.compare.waterfall import Waterfall
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.zak.propagation import leakage
from torchotfs.receiver.extrinsic import posterior

GRID = zak.Grid(24, 24, 60e3, zak.RRC(0.15, 0.15))
FRAME, DELAY, DOPPLER = [[0, 0]], 2.51e-6, 2e3
LAYOUTS = {
    "spread": zak.SpreadPilot(GRID, DELAY, DOPPLER, -7),
    "box": zak.BoxPilot(GRID, DELAY, DOPPLER, -7, streams=2),
    "point": zak.PointPilot(GRID, DELAY, DOPPLER, -7),
}


def unit_paths(count):
    paths = zak.VEH_A.draw(count, max_doppler=DOPPLER, seed=0)
    return zak.Paths(paths.gain / paths.gain.norm(dim=-1, keepdim=True), paths.delay, paths.doppler)


def sent(link, paths, mcs=13, frames=FRAME):
    code, generator = zak.NRCode(mcs, link.num_symbols), torch.Generator().manual_seed(0)
    shape = len(paths.gain), len(frames), code.info_bits
    bits = torch.randint(2, shape, generator=generator).float()
    return link.send(paths, frames, code.encode(bits), seed=1), code, bits


def lost(link, iterations, y, code, bits, belief=None):
    link.iterations = iterations
    decoded, crc_ok = link.decode(y, code, belief)
    assert torch.equal(decoded[crc_ok], bits[crc_ok])
    return ~crc_ok


@pytest.mark.parametrize("order", [2, 4, 6])
def test_the_posterior_of_a_symbol_is_the_sum_over_all_points(order):
    qam, generator = zak.QAM(order), torch.Generator().manual_seed(0)
    labels = torch.tensor(list(itertools.product([0.0, 1.0], repeat=order)))
    points = qam.map(labels.flatten())
    symbols = torch.randn(9, dtype=torch.complex64, generator=generator)
    llrs = 2 * torch.randn(9, order, generator=generator)
    chance = (llrs @ labels.T - (symbols[:, None] - points).abs().square() / 0.3).softmax(-1)
    mean = (chance * points).sum(-1)
    variance = (chance * (points - mean[:, None]).abs().square()).sum(-1)
    found = posterior(qam, symbols, torch.tensor(0.3), llrs.flatten())
    torch.testing.assert_close(found, (mean, variance))


def test_one_iteration_is_the_equaliser_and_then_the_decoder():
    link = zak.Link(LAYOUTS["point"], 7)
    y, code, _ = sent(link, unit_paths(4))
    expected = code.decode(*link.equalise(y, None, code.qam))
    torch.testing.assert_close(link.decode(y, code), expected)


def test_with_true_taps_iterations_save_blocks_and_lose_none():
    link, paths = zak.Link(zak.Layout(GRID), 7), unit_paths(40)
    frames = *sent(link, paths), link.perfect(paths, FRAME)
    linear, turbo = lost(link, 1, *frames), lost(link, 6, *frames)
    assert linear.sum() >= 8
    assert turbo.sum() <= 0.7 * linear.sum()
    assert not (turbo & ~linear).any()


@pytest.mark.parametrize(("name", "tpnr_db"), [("spread", 9), ("box", 7), ("point", 6)])
def test_iterations_save_blocks_from_each_pilot(name, tpnr_db):
    link = zak.Link(LAYOUTS[name], tpnr_db)
    frames = sent(link, unit_paths(24))
    assert lost(link, 6, *frames).sum() < 0.7 * lost(link, 1, *frames).sum()


def test_iterations_mend_a_prediction_with_stray_paths_but_not_taps_called_exact():
    link, paths = zak.Link(zak.Layout(GRID), 12), unit_paths(8)
    frames, taps = sent(link, paths), link.perfect(paths, FRAME).taps
    others = zak.VEH_A.draw(8, max_doppler=DOPPLER, seed=5)
    stray = link.channel(others, FRAME)
    wrong = taps + stray.with_values(stray.values * (0.15 / stray.energy()).sqrt()[..., None, None])
    predicted = zak.Belief(wrong, 0.15, link.noise_var)
    renewed = lost(link, 8, *frames, predicted).sum()
    assert renewed <= 0.5 * lost(link, 1, *frames, predicted).sum()
    assert renewed < lost(link, 8, *frames, replace(predicted, exact=True)).sum()


@pytest.mark.parametrize("name", ["spread", "box", "point", "perfect"])
def test_iterations_save_blocks_of_two_streams(name):
    layout = LAYOUTS.get(name, zak.Layout(GRID))
    link = zak.MimoLink(layout, 14 if name == "spread" else 10, 2)
    rays = unit_paths(24)
    paths = zak.Paths(*(x.view(6, 2, 2, -1) for x in (rays.gain, rays.delay, rays.doppler)))
    two = [[0, 0], [3, 1]]
    frames = *sent(link, paths, 13, two), None if name in LAYOUTS else link.perfect(paths, two)
    assert lost(link, 6, *frames).sum() < lost(link, 1, *frames).sum()


def test_a_frame_gets_the_same_iterations_alone_as_in_a_batch():
    link = zak.Link(LAYOUTS["spread"], 9, iterations=3)
    y, code, _ = sent(link, unit_paths(6))
    alone = torch.stack([link.decode(one, code)[1] for one in y])
    assert torch.equal(link.decode(y, code)[1], alone)


def test_a_users_equaliser_serves_every_iteration_and_a_detector_is_refused():
    calls = []

    def mine(y, taps, noise_var, guard):
        calls.append(len(y))
        return zak.LMMSE(GRID)(y, taps, noise_var, guard)

    link = zak.Link(LAYOUTS["spread"], 0, equaliser=mine, iterations=3)
    link.decode(*sent(link, unit_paths(2))[:2])
    assert calls == [2, 2, 2]
    with pytest.raises(ValueError, match="decides on a constellation"):
        link.equaliser = zak.EP(GRID)
    with pytest.raises(ValueError, match="iterations"):
        link.iterations = 0
    with pytest.raises(ValueError, match="takes no iterations"):
        zak.PrecodedLink(GRID, 10).iterations = 2


@pytest.mark.parametrize("name", ["spread", "box"])
def test_silence_decodes_to_no_block(name):
    link = zak.Link(LAYOUTS[name], 10, iterations=3)
    code = zak.NRCode(5, link.num_symbols)
    assert not link.decode(torch.zeros(1, *GRID.shape), code)[1].any()


def test_the_mean_interference_is_that_of_the_neighbours_waveforms():
    grid = zak.Grid(24, 24, 60e3, zak.RRC(0.02, 0.02))
    paths = zak.Paths(torch.ones(24, 1), [[6.3e-6]] * 24, [[12e3]] * 24)
    exact = leakage(grid, paths, FRAME, torch.zeros(24, 1, 24, 24, dtype=torch.complex64), 0)
    link = zak.Link(zak.Layout(grid), 100, "mean")
    mean = leaked_power(grid, link.channel(paths, FRAME)).mean()
    assert float(mean) == pytest.approx(float(exact.abs().square().mean()), rel=0.25)
    noise = link.send(paths, FRAME, torch.zeros(24, 1, grid.size), seed=0).abs().square().mean()
    assert float(noise) == pytest.approx(float(mean), rel=0.05)


def test_recipe_keys_reach_the_links():
    own = {"once": {"layout": "spread", "iterations": 1}}
    experiment = Waterfall.parse({"methods": ["pilot_box", "pilot_spread"], "links": own})
    scenario = Scenario.parse({"iterations": 4, "interference": "mean"}).changed(tpnr_db=9)
    links = {x.method: x.link for x in experiment.link_schemes(scenario)}
    assert {name: (type(x.layout), x.iterations) for name, x in links.items()} == {
        "pilot_box": (zak.BoxPilot, 4),
        "pilot_spread": (zak.SpreadPilot, 4),
        "once": (zak.SpreadPilot, 1),
    }
    assert links["once"].interference == "mean"
    assert list(experiment.changed(methods=["pilot"]).links) == ["once"]
