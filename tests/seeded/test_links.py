"""Every link gives the outputs that are stored for it.

``python -m tests.seeded.test_links NAME...`` stores some anew, if a change should move them.
"""

import sys
from functools import partial

import pytest
import torch

import torchotfs as zak
from tests.helpers import randn, veh_a
from tests.seeded.store import Store
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.link.ofdm.shaped import nr_layout

GRID, FRAMES, COUNT = zak.Grid(24, 24, 60e3), [(0, 0), (3, 1)], 4
PATHS = veh_a(COUNT).normalized()
PAIRS = zak.between_arrays(PATHS, *randn(2, COUNT, 6).real, receivers=3, transmitters=2)
LAYOUTS = {
    "point": lambda grid=GRID: zak.PointPilot(grid, max_doppler=1e3, pdr_db=-4),
    "box": lambda grid=GRID: zak.BoxPilot(grid, 2.51e-6, 1e3, -6, streams=2),
    "spread": lambda grid=GRID: zak.SpreadPilot(grid, 2.51e-6, 1e3, -6),
    "none": lambda grid=GRID: zak.Layout(grid),
}


def some(x):
    """A few entries from all over ``x``."""
    x = x.flatten()
    return x[torch.linspace(0, len(x) - 1, min(len(x), 16)).long()]


def payload(code, frames=FRAMES):
    return (randn(COUNT, len(frames), code.info_bits).real > 0).double()


def chain(link, paths=PATHS, mcs=13):
    code = zak.NRCode(mcs, link.num_symbols)
    y = link.send(paths, FRAMES, code.encode(payload(code), torch.complex128), seed=1)
    truth, found = link.perfect(paths, FRAMES), {"y": y}
    if link.layout.has_pilot:
        seen, belief = link.sound(paths, FRAMES, seed=2), link.believe(y)
        found |= {"read": seen.taps.values, "tap_var": seen.tap_var, "noise": seen.noise_var}
    else:
        belief = zak.Belief(truth.taps.with_values(0.9 * truth.taps.values), 0.01, truth.noise_var)
        found["mcs"] = link.choose_mcs(belief)
    symbols, variance = link.equalise(y, belief, code.qam)
    found |= {"symbols": symbols, "variance": variance, "sinr": link.expected_sinr(belief)}
    found |= {"ok": link.decode(y, code, belief)[1], "perfect": link.decode(y, code, truth)[1]}
    return {name: some(x) for name, x in found.items()}


def single(layout, tpnr_db=9, grid=GRID, **parts):
    return chain(zak.Link(LAYOUTS[layout](grid), tpnr_db, **parts))


def several(layout, **parts):
    return chain(zak.MimoLink(LAYOUTS[layout](), 12, 2, **parts), PAIRS)


def precoded():
    link = zak.PrecodedLink(GRID, 10, known_symbols=20)
    truth, code = link.perfect(PATHS, FRAMES), zak.NRCode(13, link.num_symbols)
    belief = zak.Belief(truth.taps, 0.01, truth.noise_var)
    bins, sinr = link.precode(code.encode(payload(code), torch.complex128), belief)
    y = link.send(PATHS, FRAMES, bins, seed=1)
    symbols, variance = link.detect(y)
    ok = link(PATHS, FRAMES, code, payload(code), belief, seed=1)[1]
    found = {"bins": bins, "sinr": sinr, "symbols": symbols, "variance": variance, "ok": ok}
    found |= {"whole": link.equalise(y, belief)[0], "mcs": link.choose_mcs(belief)}
    return {name: some(x) for name, x in found.items()}


def ofdm(layout, iterations):
    link, paths = OfdmLink(layout, 6e3, 12, iterations), veh_a(COUNT, 6e3).normalized()
    code = zak.NRCode(11, link.num_symbols)
    sent = code.encode(payload(code), torch.complex128)
    y = link.send(paths, FRAMES, sent, seed=1)
    symbols, variance = link.equalise(y, code.qam)
    found = {"y": y, "symbols": symbols, "variance": variance, "ok": link.decode(y, code)[1]}
    found["perfect"] = link.equalise(y, None, link.perfect(paths, FRAMES))[1]
    found["refined"] = link.refine(y, link.estimator(y), sent, 0 * sent.real)[0]
    return {name: some(x) for name, x in found.items()}


def tracker(iterations):
    pilot, found = LAYOUTS["point"](), []
    receiver = zak.Tracker(pilot, memory=4, iterations=iterations)
    for n, layout in enumerate([pilot, pilot, zak.Layout(GRID), zak.Layout(GRID)]):
        code, link = zak.NRCode(13, layout.num_symbols), zak.Link(layout, 12)
        sent = code.encode(payload(code, [n]), torch.complex128)
        got = receiver(link.send(PATHS, [(n, 0)], sent, seed=n)[:, 0], len(layout.guard), 13)
        found.append(got.crc_ok)
        if n == 0:  # The later taps come from the fits, which have stored outputs of their own.
            first = {"taps": some(got.taps.values)}
    return first | {"ok": torch.stack(found)}


CASES = {
    **{name: partial(single, name) for name in LAYOUTS},
    **{f"{name}_turbo": partial(single, name, 7, iterations=4) for name in LAYOUTS},
    **{f"{name}_mimo": partial(several, name, iterations=3) for name in LAYOUTS},
    "ep": partial(single, "point", equaliser=zak.EP(GRID, iterations=2)),
    "ep_mimo": partial(several, "point", equaliser=zak.EP(GRID, iterations=2)),
    "message_passing": partial(single, "box", equaliser=zak.MessagePassing(GRID, iterations=2)),
    "coloured": partial(single, "point", grid=zak.Grid(24, 24, 60e3, zak.Gaussian())),
    "interference": partial(single, "none", interference=True),
    "mean_interference": partial(single, "point", interference="mean"),
    "precoded": precoded,
    "ofdm": partial(ofdm, OfdmLayout(GRID, GRID.frame_bandwidth, 2.51e-6, 12, 6, 8), 1),
    "ofdm_turbo": partial(ofdm, nr_layout(GRID, 2.51e-6, (60e3, 14), 4, True, 0.5, -20), 4),
    "tracker": partial(tracker, 1),
    "tracker_turbo": partial(tracker, 3),
}
STORE = Store(__file__, CASES)


@pytest.mark.parametrize("name", CASES)
def test_a_link_gives_what_is_stored(name):
    STORE.check(name)


if __name__ == "__main__":
    STORE.renew(sys.argv[1:])
