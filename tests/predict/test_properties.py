"""What holds for every predictor on any channel."""

import pytest
import torch
from hypothesis import given, settings, strategies as st

import torchotfs as zak
from tests.helpers import db, noisy, randn, veh_a

GRID = zak.Grid()
CHANNEL = zak.EffectiveChannel(GRID, range(-2, 11), range(-4, 5))
PREDICTORS = {
    "hold": zak.Hold(),
    "ar": zak.AR(),
    "esprit": zak.ESPRIT(),
    "path_fit": zak.PathFit(GRID),
}
offsets = st.tuples(st.integers(-500, 500), st.integers(-500, 500))


@pytest.mark.parametrize("name", PREDICTORS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000), length=st.integers(8, 14), shift=offsets, exponent=st.integers(-9, 9)
)
def test_scale_order_and_the_numbering_of_frames_do_not_matter(name, seed, length, shift, exponent):
    frames, targets, shift = (
        zak.l_shape(length),
        torch.tensor([[9, 4], [0, 30]]),
        torch.tensor(shift),
    )
    estimates, factor = (
        noisy(CHANNEL(veh_a(seed=seed), frames), 1e-5, seed),
        10.0**exponent * (0.6 + 0.8j),
    )
    expected = PREDICTORS[name](estimates, frames, targets)
    order = randn(len(frames), seed=seed).real.argsort()
    changed = estimates.with_values(estimates.values[order] * factor)
    found = PREDICTORS[name](changed, frames[order] + shift, targets + shift)
    assert db(found.with_values(found.values / factor), expected) < -80
