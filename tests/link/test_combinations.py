"""Every link decodes with every equaliser and layout that it accepts."""

import pytest
import torch

import torchotfs as zak
from tests.helpers import randn

GRID, HERE, MCS = zak.Grid(24, 24, 60e3), [(0, 0)], 22  # 64-QAM, which no detector may guess.
PATHS = zak.Paths([[1, 0.3j], [0.9, -0.3]], [[0, 0.7e-6]] * 2, [[300, -200]] * 2)
PAIRS = zak.Paths(
    PATHS.gain[:, None, None] * torch.tensor([[1, 0.2], [-0.2j, 1]])[..., None],
    PATHS.delay[0],
    PATHS.doppler[0],
)
LAYOUTS = {
    "none": zak.Layout(GRID),
    "point": zak.PointPilot(GRID, 1e-6, 500, -4),
    "box": zak.BoxPilot(GRID, 1e-6, 500, -4, streams=2),
    "spread": zak.SpreadPilot(GRID, 1e-6, 500, 6),
}


def wrapped(y, taps, noise_var, guard):
    return zak.EP(GRID, iterations=2)(y, taps, noise_var, guard)


EQUALISERS = {
    "lmmse": {},
    "turbo": {"iterations": 4},
    "ep": {"equaliser": zak.EP(GRID, iterations=3)},
    "message_passing": {"equaliser": zak.MessagePassing(GRID, iterations=5, max_taps=8)},
}


def frames_of(link, paths, mcs, seed=0):
    code = zak.NRCode(mcs, link.num_symbols)
    bits = (randn(2, 1, code.info_bits, seed=seed).real > 0).float()
    return link.send(paths, HERE, code.encode(bits), seed=seed), code, bits


@pytest.mark.parametrize("equaliser", EQUALISERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("streams", [1, 2])
def test_a_link_decodes(streams, layout, equaliser):
    arguments, parts = (LAYOUTS[layout], 30), EQUALISERS[equaliser]
    link = zak.Link(*arguments, **parts) if streams == 1 else zak.MimoLink(*arguments, 2, **parts)
    paths = PATHS if streams == 1 else PAIRS
    # The data disturb a pilot that lies under them, which leaves room for 16-QAM.
    y, code, bits = frames_of(link, paths, 11 if layout == "spread" else MCS)
    belief = None if link.layout.has_pilot else link.perfect(paths, HERE)
    decoded, crc_ok = link.decode(y, code, belief)
    assert crc_ok.all() and torch.equal(decoded, bits)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("equaliser", [*EQUALISERS, "wrapped"])
def test_a_tracker_decodes_with_a_pilot_and_without(equaliser):
    tracker = zak.Tracker(LAYOUTS["point"], **EQUALISERS.get(equaliser, {"equaliser": wrapped}))
    for n, name in enumerate(["point", "point", "none"]):
        paths = PATHS.at([(n, 0)], GRID)[:, 0]
        y, code, bits = frames_of(zak.Link(LAYOUTS[name], 24), paths, MCS, seed=n)
        got = tracker(y[:, 0], len(LAYOUTS[name].guard), MCS)
        assert got.crc_ok.all() and torch.equal(got.bits[:, : code.info_bits], bits[:, 0])


def test_a_tracker_with_a_detector_asks_for_no_more_than_it_can_decode():
    paths, pilot = (
        zak.VEH_A.draw(2, 500, seed=0).normalized(),
        zak.PointPilot(GRID, max_doppler=500),
    )
    y = frames_of(zak.Link(pilot, 12), paths, 5)[0][:, 0]
    linear, detecting = (
        zak.Tracker(pilot, equaliser=part)(y, len(pilot.guard), 5) for part in (None, zak.EP(GRID))
    )
    assert torch.equal(linear.wanted_mcs, detecting.wanted_mcs)


def test_a_subclass_of_link_decodes_through_its_own_methods():
    class Deaf(zak.Link):
        def equalise(self, y, belief=None, qam=None):
            symbols, variance = super().equalise(y, belief, qam)
            return symbols.roll(1, -1), variance

    class Reader(zak.Link):
        estimator = property(lambda self: lambda y: zak.PilotEstimator(self.layout)(2 * y))

    y, code, _ = frames_of(zak.Link(LAYOUTS["point"], 30), PATHS, MCS)
    assert not Deaf(LAYOUTS["point"], 30).decode(y, code)[1].any()
    assert Reader(LAYOUTS["point"], 30).believe(y).taps.energy().min() > 3


def test_a_precoded_link_sounds_its_uplink_and_decodes_by_its_known_symbols():
    link = zak.PrecodedLink(zak.Grid(), 24)
    code = zak.NRCode(MCS, link.num_symbols)
    bits = (randn(2, 1, code.info_bits).real > 0).float()
    belief = zak.Belief.predicted(zak.Hold(), link.sound(PATHS, HERE, seed=0), HERE, HERE)
    y = link.send(PATHS, HERE, link.precode(code.encode(bits), belief)[0], seed=1)
    assert torch.equal(link.decode(y, code)[0], bits)
    assert link.believe(y).taps.values.shape == (2, 1, 1, 1)
