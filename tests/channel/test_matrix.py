import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, channel_matrix, randn, random_taps


@pytest.mark.parametrize("window", [(range(-2, 4), range(-3, 2)), (range(-14, 15), range(-6, 9))])
def test_the_dense_matrix_is_the_twisted_convolution(window):
    taps, x = random_taps(*window, 2), randn(*SMALL.shape)
    matrix = taps.matrix(SMALL)
    assert torch.allclose(matrix[1], channel_matrix(SMALL, taps[1]))
    assert torch.allclose(matrix @ x.flatten(), zak.TwistedConvolution(SMALL)(taps, x).flatten(-2))
    assert taps.to(torch.float32).matrix(SMALL).dtype == torch.complex64


def test_the_dense_matrix_carries_gradients():
    def matrix(values):
        return zak.Taps(values, range(-1, 1), range(2)).matrix(zak.Grid(3, 2))

    assert torch.autograd.gradcheck(matrix, randn(2, 2).requires_grad_())


def test_a_matrix_beyond_memory_is_refused():
    with pytest.raises(ValueError, match="fewer frames at a time"):
        random_taps(range(1), range(1)).matrix(zak.Grid(512, 128))
