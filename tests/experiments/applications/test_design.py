import torch

import torchotfs as zak
from tests.helpers import randn, results, run, value
from torchotfs.coding.constellation import Constellation


def test_an_untrained_constellation_is_qam(generator):
    bits, noise = torch.randint(2, (3, 40), generator=generator), randn(3, 10).cfloat()
    free, qam = Constellation(4), zak.QAM(4)
    assert torch.allclose(free(bits), qam.map(bits), atol=1e-6)
    assert torch.allclose(free.llrs(noise, 0.3), qam.llrs(noise, 0.3), atol=1e-4)


def test_the_learned_pdr_lands_where_the_grid_search_does(tmp_path):
    small = (
        "--delay_bins",
        24,
        "--doppler_bins",
        24,
        "--steps",
        60,
        "--frames_per_step",
        2,
        "--trials",
        24,
    )
    assert run("evaluate", "applications/design", *small, "--out", tmp_path) == 0
    learned, searched = (
        value(results(tmp_path), name, "best_pdr_db") for name in ("learned", "qam")
    )
    assert searched < 0 and abs(learned - searched) < 2.5
