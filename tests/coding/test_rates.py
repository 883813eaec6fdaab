import pytest
import torch

import torchotfs as zak
from torchotfs.coding import rates


@pytest.mark.parametrize("mcs", [1, 8, 14, 24])
def test_blocks_fail_below_the_threshold_and_pass_above_it(mcs, generator):
    code = zak.NRCode(mcs, 2500)
    bits = torch.randint(2, (2, 6, code.info_bits), generator=generator)
    variance = 10 ** (-(rates.thresholds()[mcs] + torch.tensor([-0.7, 0.7])[:, None, None]) / 10)
    noise = torch.randn(2, 6, 2500, dtype=torch.complex64, generator=generator)
    _, crc_ok = code.decode(code.encode(bits) + noise * variance.sqrt(), variance)
    assert not crc_ok[0].any() and crc_ok[1].all()


def test_measured_sinr_ignores_a_real_gain(generator):
    sent, noise = torch.randn(2, 50000, dtype=torch.complex128, generator=generator)
    assert float(rates.measured_sinr(0.3 * (sent + 0.1 * noise), sent)) == pytest.approx(
        100, rel=0.03
    )
