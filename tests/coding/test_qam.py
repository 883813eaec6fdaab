import math

import pytest
import torch
from scipy.stats import binomtest, norm

from torchotfs._support import sionna
from torchotfs.coding.constellation import Constellation
from torchotfs.coding.qam import QAM

ORDERS = [1, 2, 4, 6, 8, 10]


def random_bits(generator, *shape):
    return torch.randint(2, shape, generator=generator)


@pytest.mark.parametrize("order", ORDERS)
def test_symbols_and_llrs_equal_sionnas(order, generator):
    mapping, kind = sionna.phy().mapping, "pam" if order == 1 else "qam"
    qam, bits = QAM(order), random_bits(generator, 3, 400 * order)
    sent = qam.map(bits, torch.complex128)
    expected = mapping.Mapper(kind, order, precision="double")(bits.double())
    torch.testing.assert_close(sent, expected)

    variance = 10 ** (-3 * torch.rand(sent.shape, generator=generator, dtype=torch.float64))
    received = sent + 0.3 * torch.randn(sent.shape, generator=generator, dtype=sent.dtype)
    expected = mapping.Demapper("app", kind, order, precision="double")(received, variance)
    torch.testing.assert_close(qam.llrs(received, variance), expected)
    single = qam.llrs(received.to(torch.complex64), variance)
    torch.testing.assert_close(single, expected.float(), atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize(
    ("order", "energy", "amplitude"),
    [
        (2, 2, lambda a: a),
        (4, 10, lambda a, b: a * (2 - b)),
        (6, 42, lambda a, b, c: a * (4 - b * (2 - c))),
        (8, 170, lambda a, b, c, d: a * (8 - b * (4 - c * (2 - d)))),
        (10, 682, lambda a, b, c, d, e: a * (16 - b * (8 - c * (4 - d * (2 - e))))),
    ],
)
def test_every_point_is_that_of_ts_38_211(order, energy, amplitude):
    bits = torch.cartesian_prod(*[torch.arange(2)] * order)
    signs = 1.0 - 2 * bits.T
    expected = torch.complex(amplitude(*signs[::2]), amplitude(*signs[1::2])) / math.sqrt(energy)
    torch.testing.assert_close(QAM(order).map(bits.flatten()), expected)


@pytest.mark.parametrize("order", ORDERS)
def test_the_mean_energy_is_one(order):
    assert QAM(order).levels(torch.float64).square().mean() * min(order, 2) == pytest.approx(1)


@pytest.mark.parametrize(("order", "snr_db"), [(2, 3), (2, 8), (4, 10), (4, 15)])
def test_uncoded_bits_fail_at_the_textbook_rate(order, snr_db, generator):
    qam, bits, snr = QAM(order), random_bits(generator, 400_000), 10 ** (snr_db / 10)
    sent = qam.map(bits)
    noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype) / math.sqrt(snr)
    errors = int(((qam.llrs(sent + noise, 1 / snr) > 0) != bits).sum())
    x = math.sqrt(snr / 5)
    gray_16qam = (3 * norm.sf(x) + 2 * norm.sf(3 * x) - norm.sf(5 * x)) / 4
    interval = binomtest(errors, len(bits)).proportion_ci(0.999)
    assert interval.low < (norm.sf(math.sqrt(snr)) if order == 2 else gray_16qam) < interval.high


@pytest.mark.parametrize("order", ORDERS)
def test_gradients_match_finite_differences(order, generator):
    symbols = torch.randn(2, 3, generator=generator, dtype=torch.complex128, requires_grad=True)
    variance = torch.tensor([[0.05], [2.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(QAM(order).llrs, (symbols, variance))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("scale", [0, 1, 1e30])
@pytest.mark.parametrize("variance", [0, 1e-30, 1e-8, 3e38])
def test_llrs_and_gradients_are_finite_at_the_extremes(order, scale, variance, generator):
    symbols = scale * torch.randn(50, generator=generator, dtype=torch.complex64)
    inputs = symbols.requires_grad_(), torch.tensor(float(variance), requires_grad=True)
    llrs = QAM(order).llrs(*inputs)
    assert all(x.isfinite().all() for x in (llrs, *torch.autograd.grad(llrs.sum(), inputs)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: QAM(3), "bits_per_symbol"),
        (lambda: QAM(2).map(torch.ones(3)), "groups of 2"),
        (lambda: QAM(2).map(torch.tensor([1, -1])), "0 or 1, got -1"),
        (lambda: QAM(2).map(torch.ones(2), torch.float32), "dtype"),
        (lambda: QAM(2).llrs(torch.ones(3), -1.0), "error_var"),
        (lambda: QAM(2).llrs(torch.ones(3), torch.ones(2)), "broadcast"),
        (lambda: QAM(2).llrs(torch.tensor([math.nan]), 1.0), "symbols"),
        (lambda: Constellation(2)(torch.ones(3)), "groups of 2"),
        (lambda: Constellation(2).llrs(torch.ones(3), torch.ones(2)), "broadcast"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
