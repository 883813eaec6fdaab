import torch
from hypothesis import given, settings, strategies as st

import torchotfs as zak
from tests.helpers import veh_a
from torchotfs.channel.taps import trimmed


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 999), st.floats(1e-5, 1e-2))
def test_trimming_loses_at_most_its_allowance_on_each_edge_whatever_the_batch(seed, allowance):
    taps = zak.EffectiveChannel(zak.Grid())(veh_a(3, seed=seed), [(0, 0)])[:, 0]
    allowances = allowance * torch.tensor([1.0, 2, 3], dtype=torch.float64)
    cut = trimmed(taps, allowances)
    assert ((cut - taps).energy() <= 4 * allowances).all() and len(cut.delay) < len(taps.delay)
    assert (cut[1] - trimmed(taps[1], allowances[1])).energy() == 0
