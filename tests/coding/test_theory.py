import math

import pytest
import torch

from torchotfs import QAM
from torchotfs.coding.theory import bit_error_rate, frame_error_rate

FRAMES, SYMBOLS = 20_000, 8


@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize("order, snr_db", [(1, 2), (2, 6), (4, 12), (6, 18), (8, 25), (8, 5)])
def test_the_rates_are_those_of_a_simulation(order, snr_db, fading):
    generator, qam = torch.Generator().manual_seed(0), QAM(order)
    bits = torch.randint(2, (FRAMES, SYMBOLS * order), generator=generator)
    noise = torch.randn(FRAMES, SYMBOLS + 1, generator=generator, dtype=torch.complex64)
    y = qam.map(bits) + noise[:, 1:] * 10 ** (-snr_db / 20) / (noise[:, :1] if fading else 1)
    # With so small a variance, the nearest point decides.
    wrong = ((qam.llrs(y, 1e-6) > 0) != bits).double()
    ber, fer = wrong.mean(-1), wrong.amax(-1)
    assert abs(ber.mean() - bit_error_rate(order, snr_db, fading)) < 4 * ber.std() / FRAMES**0.5
    expected = frame_error_rate(order, snr_db, SYMBOLS, fading)
    assert abs(fer.mean() - expected) < 4 * (expected * (1 - expected) / FRAMES).sqrt()


@pytest.mark.parametrize("snr_db", [-20, 0, 15, 60])
def test_a_frame_of_one_faded_bit_has_the_textbooks_rate(snr_db):
    snr = 10 ** (snr_db / 10)
    expected = pytest.approx((1 - math.sqrt(snr / (1 + snr))) / 2, rel=1e-8)
    assert float(bit_error_rate(1, snr_db, fading=True)) == expected
    assert float(frame_error_rate(1, snr_db, 1, fading=True)) == expected


def test_rare_errors_keep_their_digits():
    expected = pytest.approx(5000 * math.erfc(math.sqrt(50)) / 2, rel=1e-9, abs=0)
    assert float(frame_error_rate(2, 20.0, 2500)) == expected
