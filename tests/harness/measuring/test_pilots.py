import pytest
import torch

import torchotfs as zak
from torchotfs.harness.data import first_trials
from torchotfs.harness.measuring.pilots import Pilot, search_pilot
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.link.adaptive.link import AdaptiveLink, Control
from torchotfs.mac.tracking import session


def prefers(kind, pdr_db):
    return lambda links: [
        100 + 50 * isinstance(x.layout, kind) - abs(x.layout.pdr_db - pdr_db) for x in links
    ]


@pytest.mark.parametrize(("iterations", "found"), [(1, ("box", -3)), (4, ("spread", -18))])
def test_decoding_decides_where_there_are_turbo_iterations_and_else_the_sinr(iterations, found):
    scores = prefers(zak.BoxPilot, -3), prefers(zak.SpreadPilot, -18)
    pilot = search_pilot(Scenario(iterations=iterations), *scores)
    assert (pilot.layout, pilot.pdr_db, pilot.fitted) == (*found, False)


def test_a_layout_that_the_scenario_sets_is_kept():
    scenario, score = Scenario(layout="box"), prefers(zak.SpreadPilot, -9)
    assert isinstance(search_pilot(scenario, score, score).link(scenario).layout, zak.BoxPilot)


@torch.no_grad()
def test_a_fit_to_one_frames_pilot_halves_the_error_of_sharp_paths():
    scenario, errors = Scenario(tpnr_db=15), []
    trials = first_trials(scenario, 0, 8)
    for fitted in False, True:
        link = Pilot(None, 8, fitted=fitted).link(scenario)
        y = link.send(trials.channel, [(0, 0)], trials.qpsk(1, link.num_symbols), seed=0)
        truth = link.perfect(trials.channel, [(0, 0)]).taps
        errors.append((link.believe(y).taps - truth).energy().sum())
    assert errors[1] < errors[0] / 2


@torch.no_grad()
def test_turbo_iterations_reach_frames_along_a_drive():
    decoded = []
    for iterations in 1, 4:
        scenario = Scenario(tpnr_db=15, iterations=iterations)
        trials, air = first_trials(scenario, 0, 4), scenario.data_link()
        link = AdaptiveLink.steady(Pilot("spread", 8, 1, -12.0).link(scenario))
        sent = Control(torch.full((4,), 1), torch.full((4,), 15))
        x, _ = link.modulate(trials.bits(link.most_bits), sent, torch.complex64)
        y = air.send(trials.channel, [(0, 0)], x.flatten(1).unsqueeze(1), seed=0)[:, 0]
        decoded.append(session.memoryless(link).receive(y, sent).crc_ok.sum())
    assert decoded[0] < decoded[1]
