import pytest
import torch

import torchotfs as zak
from tests.helpers import randn


def test_the_papers_guard_leaves_1450_symbols():
    layout = zak.PointPilot(zak.Grid())
    assert (layout.guard, layout.position, layout.num_symbols) == (range(15, 36), (25, 25), 1450)


@pytest.mark.parametrize("pdr_db", [0, -7, 10])
def test_pilot_and_data_share_the_frames_energy_by_the_pdr(pdr_db):
    layout = zak.PointPilot(zak.Grid(31, 37, 30e3), pdr_db=pdr_db)
    energy = layout(torch.ones(layout.num_symbols, dtype=torch.float64)).abs().square()
    pilot = energy[layout.position]
    assert float(energy.sum()) == pytest.approx(31 * 37)
    assert float(pilot / (energy.sum() - pilot)) == pytest.approx(10 ** (pdr_db / 10))


@pytest.mark.parametrize("kind", [zak.Layout, zak.PointPilot])
def test_extract_finds_the_symbols_in_their_order(kind):
    layout = kind(zak.Grid())
    symbols = randn(3, layout.num_symbols)
    assert torch.allclose(layout.extract(layout(symbols)), symbols * layout.symbol_energy**0.5)


def test_a_delay_on_the_grid_does_not_widen_the_guard():
    assert len(zak.PointPilot(zak.Grid(), max_delay=7 / 3e6).guard) == 2 * 7 + 5


@pytest.mark.parametrize("spread", [{"max_delay": 2.51}, {"max_doppler": 31e3}])
def test_spreads_that_the_grid_cannot_hold_are_refused(spread):
    with pytest.raises(ValueError, match=next(iter(spread))):
        zak.PointPilot(zak.Grid(), **spread)
