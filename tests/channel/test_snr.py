import math

import pytest
import torch

import torchotfs as zak
from torchotfs.link.ofdm.layout import OfdmLayout

GRID = zak.Grid()
LAYOUTS = [
    zak.Layout(GRID),
    zak.PointPilot(GRID, pdr_db=-3),
    OfdmLayout(GRID, 3.6e6, 2.5e-6, 14, 4, 16),
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_snr_is_a_data_symbols_energy_over_the_noise(layout):
    noise_var = float(zak.noise_var_for_tpnr(GRID, zak.snr_to_tpnr(layout, 10)))
    assert layout.symbol_energy / noise_var == pytest.approx(10)


def test_eb_leaves_out_the_pilot_which_tpnr_counts():
    # Half the energy is in 1,450 symbols of two bits, and B'T' is 1.2² · 2,500.
    expected = 10 * math.log10(2 * 1450 * 2 / 3600)
    tpnr_db = zak.ebno_to_tpnr(zak.PointPilot(GRID), 0, 2)
    assert type(tpnr_db) is float and tpnr_db == pytest.approx(expected)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_conversions_undo_each_other_and_keep_a_tensors_dtype(layout):
    level = torch.tensor([[-3.0], [12.0]])
    back = zak.tpnr_to_ebno(layout, zak.ebno_to_tpnr(layout, level, 1.3), 1.3)
    torch.testing.assert_close(back, level)


@pytest.mark.parametrize(
    "words, call",
    [
        ("layout must have", lambda: zak.snr_to_tpnr(GRID, 1.0)),
        ("tpnr_db must be finite", lambda: zak.tpnr_to_snr(LAYOUTS[0], math.nan)),
        ("bits_per_symbol must be above", lambda: zak.ebno_to_snr(1.0, torch.tensor([2, 0]))),
    ],
)
def test_bad_input_is_named(words, call):
    with pytest.raises(ValueError, match=words):
        call()
