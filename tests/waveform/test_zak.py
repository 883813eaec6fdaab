import math

import pytest
import torch
from hypothesis import given, settings, strategies as st

import torchotfs as zak
from tests.helpers import randn


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 17), st.integers(1, 17), st.lists(st.integers(1, 3), max_size=2))
def test_the_pair_is_unitary_on_any_grid(m, n, batch):
    grid, x = zak.Grid(m, n), randn(*batch, m, n)
    samples = zak.InverseZakTransform(grid)(x)
    assert torch.allclose(samples.norm(), x.norm())
    assert torch.allclose(zak.ZakTransform(grid)(samples), x)


def test_one_symbol_becomes_a_pulse_train_on_a_tone():
    x = torch.zeros(5, 7, dtype=torch.complex128)
    x[2, 3] = 1
    expected = torch.zeros(35, dtype=x.dtype)
    expected[2::5] = torch.exp(2j * math.pi * 3 * torch.arange(7.0).double() / 7) / math.sqrt(7)
    assert torch.allclose(zak.InverseZakTransform(zak.Grid(5, 7))(x), expected)


def test_a_transposed_frame_is_refused():
    with pytest.raises(ValueError, match=r"\[\.\.\., 5, 7\].*got \[7, 5\]"):
        zak.InverseZakTransform(zak.Grid(5, 7))(randn(7, 5))
