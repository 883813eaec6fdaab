import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn
from torchotfs._support import kernels
from torchotfs.receiver.estimation.unfolding import _lines


@pytest.mark.parametrize("pulse", [zak.RRC(), zak.Gaussian()])
@pytest.mark.parametrize("bins", [3, 16, 37])
def test_the_compiled_inverse_is_that_of_the_lines_own_covariance(pulse, bins):
    grid, window = zak.Grid(20, bins, pulse=pulse), (range(-2, 3), range(-1, 2))
    lines = _lines(grid, 10, (1, bins // 2 + 1), window, 1.3, torch.device("cpu"))[0]
    spectrum = randn(2, lines.samples.shape[-1]).real.square()
    noise = torch.tensor([1e-3, 1.0], dtype=torch.float64)
    ours = lines.invert(spectrum, noise)
    with kernels.disabled():
        for part, expected in zip(ours, lines.invert(spectrum, noise), strict=True):
            assert db(part, expected) < -180
