import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.noise import noise_from_eigenvalues, noise_from_median


@pytest.mark.parametrize("rank", [0, 1, 6])
def test_the_noise_is_found_beside_a_signal_of_low_rank_and_unused_columns(rank):
    rows = 30 * randn(4, 20, rank) @ randn(4, rank, 200, seed=1) + 0.5 * randn(4, 20, 200, seed=2)
    rows = torch.nn.functional.pad(rows, (0, 100))
    found = noise_from_eigenvalues(rows, torch.full((4,), 200))
    assert found.tolist() == pytest.approx([0.25] * 4, rel=0.06)


def test_the_median_passes_over_strong_and_unused_entries():
    powers = torch.tensor([[0, 0, 0, 0, 2, 3, 900.0], [0] * 7])
    assert noise_from_median(powers, powers > 0).tolist() == [3, 0]
