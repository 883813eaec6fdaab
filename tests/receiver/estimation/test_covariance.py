from contextlib import nullcontext

import pytest
import torch

from tests.helpers import db, randn
from torchotfs._support import kernels
from torchotfs.receiver.estimation.covariance import Lines


@pytest.mark.parametrize("path", [nullcontext, kernels.disabled], ids=["compiled", "torch"])
@pytest.mark.parametrize("periods", [1.2, 3])
@pytest.mark.parametrize("bins", [3, 16, 37])
def test_the_inverse_is_that_of_tones_which_are_windowed_and_folded(path, periods, bins):
    instants = torch.arange(round(periods * bins))
    window, place = randn(5, len(instants), dtype=torch.float64), (instants + 2) % bins
    tones = torch.exp(1j * instants[:, None] * randn(9, seed=1, dtype=torch.float64))
    samples = tones.new_zeros(5, bins, 9).index_add(1, place, window[..., None] * tones)
    spectrum, noise = randn(2, 9, seed=2).abs(), torch.tensor([1e-2, 1.0], dtype=torch.float64)
    with path():
        inverse, forms = Lines(samples, window, place, tones).invert(spectrum, noise)
    for item in range(2):
        signal = samples * spectrum[item] @ samples.mH
        dense = torch.linalg.inv(signal + noise[item] * torch.eye(bins, dtype=torch.float64))
        assert db(inverse[item], dense) < -180
        assert db(forms[item], (samples[0].mH @ dense[0] @ samples[0]).diag().real) < -180
