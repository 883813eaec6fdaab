import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn, random_taps
from torchotfs._support import kernels, lanes
from torchotfs.channel import gains
from torchotfs.channel.twisted import compose, convolve

LIMIT_DB = {torch.complex64: -115, torch.complex128: -250}
WINDOWS = [(range(1), range(1)), (range(-4, 15), range(-20, 14)), (range(3, 6), range(-9, -4))]


def test_rows_have_room_for_a_whole_vector():
    assert gains.SPARE >= lanes.LANES


@pytest.mark.parametrize("dtype", LIMIT_DB)
@pytest.mark.parametrize("window", WINDOWS)
@pytest.mark.parametrize(
    ("shape", "rows"), [((2, 3), None), ((16, 8), None), ((13, 9), range(4, 7))]
)
def test_convolution_is_the_same_with_kernels_and_without(shape, rows, window, dtype):
    grid, taps, x = zak.Grid(*shape), random_taps(*window, 3, 1).to(dtype), randn(2, *shape)
    ours = convolve(grid, taps, x.to(dtype), rows)
    with kernels.disabled():
        assert db(ours, convolve(grid, taps, x.to(dtype), rows)) < LIMIT_DB[dtype]


@pytest.mark.parametrize("second", WINDOWS)
@pytest.mark.parametrize("first", WINDOWS)
def test_composition_is_the_same_with_kernels_and_without(first, second):
    filters = random_taps(*second, 2, 1), random_taps(*first, 3, seed=1)
    ours = compose(zak.Grid(13, 9), *filters)
    with kernels.disabled():
        assert db(ours.values, compose(zak.Grid(13, 9), *filters).values) < -250
