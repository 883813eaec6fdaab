"""The kernels against the torch path, and the soft output of every decoder."""

import pytest
import torch

from torchotfs._support import kernels, sionna
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.coding.rates import thresholds
from torchotfs.link.adaptive.code import AdaptiveCode


def send(code, generator, count, snr_db):
    bits = torch.randint(2, (count, code.info_bits), generator=generator).float()
    sent, variance = code.encode(bits), 10 ** (-snr_db / 10)
    noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype)
    return bits, code.llrs(sent + variance**0.5 * noise, variance)


@pytest.fixture(params=["compiled", "torch", "sionna"])
def decoder(request, monkeypatch):
    monkeypatch.setenv(kernels.SWITCH, str(int(request.param == "compiled")))
    return "sionna" if request.param == "sionna" else "auto"


@pytest.mark.parametrize(
    ("mcs", "symbols"),
    [(0, 30), (0, 1450), (1, 13001), (4, 6500), (22, 2501), *((24, s) for s in range(40, 400, 23))],
)
def test_the_kernel_sends_the_bits_of_sionnas_encoder(mcs, symbols, generator):
    code = NRCode(mcs, symbols)
    bits = torch.randint(2, (code.info_bits, 3), generator=generator).T
    with kernels.disabled():
        expected = code.encode(bits)
    assert torch.equal(code.encode(bits), expected)
    assert torch.equal(code.decode(expected, 1e-3)[0].long(), bits)


@pytest.mark.parametrize(
    ("mcs", "symbols", "snr_db"), [(0, 135, -4.5), (13, 37, 7.0), (14, 400, 6.7), (28, 120, 20.0)]
)
def test_the_kernel_loses_no_more_blocks_than_exact_box_plus(mcs, symbols, snr_db, generator):
    code = NRCode(mcs, symbols)
    bits, llrs = send(code, generator, 300, snr_db)
    decoded, crc_ok = code.decode_llrs(llrs)
    with kernels.disabled():
        exact_ok = code.decode_llrs(llrs)[1]
    assert 30 < exact_ok.sum() < 290
    # Two standard deviations of the difference, were both equally good.
    assert exact_ok.sum() - crc_ok.sum() <= 2 * (exact_ok != crc_ok).sum().sqrt()
    assert torch.equal(decoded[crc_ok], bits[crc_ok])


def test_threads_and_the_batch_change_no_value(generator):
    code, threads = NRCode(22, 2501), torch.get_num_threads()

    def chain(llrs):
        bits, crc_ok, posterior = code.decode_soft(llrs)
        mean, variance = code.qam.moments(posterior)
        return bits, crc_ok, posterior, mean, code.llrs(mean, variance + 0.1), code.encode(bits)

    llrs = send(code, generator, 60, 13.5)[1]
    torch.set_num_threads(3)
    try:
        together = chain(llrs)
    finally:
        torch.set_num_threads(threads)
    for item in (0, 1, 31, 59):
        assert all(map(torch.equal, chain(llrs[item]), (x[item] for x in together)))


@pytest.mark.parametrize(("mcs", "symbols", "snr_db"), [(13, 151, 5.0), (0, 300, -7.0)])
def test_posterior_llrs_are_surer_and_as_often_right_as_they_say(
    mcs, symbols, snr_db, decoder, generator
):
    code = NRCode(mcs, symbols, decoder=decoder)
    bits, llrs = send(code, generator, 60, snr_db)
    decoded, crc_ok, posterior = code.decode_soft(llrs)
    assert all(map(torch.equal, (decoded, crc_ok), code.decode_llrs(llrs)))
    wrong = ((posterior > 0) != code.coded_bits(bits)).float().mean()
    assert wrong < 0.95 * ((llrs > 0) != code.coded_bits(bits)).float().mean()
    assert float((-posterior.abs()).sigmoid().mean()) == pytest.approx(float(wrong), rel=0.2)


def test_more_iterations_leave_fewer_bits_wrong(decoder, generator):
    code = NRCode(13, 151, decoder=decoder)
    bits, llrs = send(code, generator, 20, 8.0)
    sent = code.coded_bits(bits)
    wrong = [((code.decode_soft(llrs, n)[2] > 0) != sent).sum() for n in (1, 3, 20)]
    assert wrong[0] > wrong[1] > wrong[2]


@pytest.mark.parametrize("size", [20.0, 1e4, 1e300])
@pytest.mark.parametrize(("mcs", "symbols"), [(0, 300), (22, 2501), (28, 120)])
def test_saturated_llrs_decode_and_are_never_weakened(mcs, symbols, size, decoder, generator):
    code = NRCode(mcs, symbols, decoder=decoder)
    bits = torch.randint(2, (1, code.info_bits), generator=generator).double()
    llrs = size * (2 * code.coded_bits(bits) - 1)
    decoded, crc_ok, posterior = code.decode_soft(llrs)
    assert crc_ok.all() and torch.equal(decoded, bits)
    assert posterior.dtype == torch.float64 and (posterior / llrs > 0.999).all()


@pytest.mark.parametrize(("mcs", "symbols"), [(0, 300), (10, 500), (22, 2501), (28, 300)])
def test_the_kernel_decodes_llrs_without_errors_at_any_scale(mcs, symbols, generator):
    code = NRCode(mcs, symbols)
    bits = torch.randint(2, (code.info_bits,), generator=generator).float()
    signs = 2 * code.coded_bits(bits) - 1
    mixed = 10 ** (6 * torch.rand(len(signs), generator=generator) - 3)
    sizes = [1e-7, 1e-3, 0.03, 0.3, 1.0, 2.0, 1e3, mixed, torch.where(mixed < 10, 1e-3, 1e3)]
    llrs = torch.stack([size * signs for size in sizes])
    decoded, crc_ok, posterior = code.decode_soft(llrs)
    assert crc_ok.all() and (decoded == bits).all()
    assert (posterior * signs > llrs.abs() - 1 / 34).all()  # None is weakened by a whole step.
    assert all(map(torch.equal, (decoded, crc_ok), code.decode_llrs(llrs)))


def test_the_kernel_decodes_the_shrunken_noisy_llrs_that_torch_does(generator):
    code = NRCode(10, 300)
    bits, llrs = send(code, generator, 10, 17.0)
    llrs = torch.logspace(-3, -1, 5)[:, None, None] * llrs
    decoded, crc_ok = code.decode_llrs(llrs)
    with kernels.disabled():
        exact_ok = code.decode_llrs(llrs)[1]
    assert exact_ok.sum() > 20 and crc_ok[exact_ok].all() and (decoded == bits)[crc_ok].all()


def test_nothing_known_stays_nothing_known(decoder):
    _, crc_ok, posterior = NRCode(13, 151, decoder=decoder).decode_soft(torch.zeros(2, 604))
    assert not crc_ok.any() and posterior.abs().max() < 1e-3


def test_the_sionna_decoder_decides_as_sionnas_own_chain(generator):
    code, nr = NRCode(13, 150, decoder="sionna"), sionna.phy().nr
    llrs = send(code, generator, 50, 6.5)[1]
    bits, crc_ok = nr.TBDecoder(nr.TBEncoder(code.info_bits, 600, code.rate, 4))(llrs)
    assert 0 < crc_ok.sum() < 50
    assert all(map(torch.equal, code.decode_llrs(llrs), (bits, crc_ok)))


@pytest.mark.parametrize("order", [4, 6, 8, 10])
def test_compiled_llrs_equal_those_of_double_precision(order, generator):
    symbols = torch.randn(301, 2, generator=generator, dtype=torch.complex64).T.conj()
    variance = torch.logspace(-12, 6, 301)
    expected = QAM(order).llrs(symbols.cdouble(), variance.double())
    scale = (1 + 1 / variance.clamp_min(1e-9)).repeat_interleave(order)
    assert ((QAM(order).llrs(symbols, variance) - expected).abs() < 4e-6 * scale).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("order", [1, 2, 4, 6, 8, 10])
def test_moments_are_those_of_a_sum_over_all_points(order, dtype, generator):
    qam, labels = QAM(order), torch.arange(2**order)[:, None] >> torch.arange(order) & 1
    llrs = torch.randn(2, 150, order, generator=generator, dtype=dtype)
    llrs *= torch.logspace(-3, 3, 150)[:, None]
    chance = (llrs.double() @ labels.T.double()).softmax(-1)
    points = qam.map(labels.flatten(), torch.complex128)
    mean = (chance * points).sum(-1)
    variance = (chance * (points - mean[..., None]).abs().square()).sum(-1)
    found = qam.moments(llrs.flatten(1))
    torch.testing.assert_close(found[0], mean.to(dtype.to_complex()))
    torch.testing.assert_close(found[1], variance.to(dtype), atol=1e-9, rtol=1e-3)
    assert qam.moments(llrs.flatten(1).requires_grad_())[1].requires_grad


def test_1024_qam_decodes_just_above_its_thresholds_and_not_below(generator):
    code = AdaptiveCode(torch.arange(23, 27), 1450, table=4)
    bits = torch.randint(2, (4, code.most_bits), generator=generator)
    sent = code.encode(bits)
    noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype)
    for margin_db in (-1, 1):
        variance = 10 ** (-(torch.tensor(thresholds(4)[23:])[:, None] + margin_db) / 10)
        y = sent + variance.sqrt() * noise
        delivered = code.delivered(bits, lambda c, at, y=y, v=variance: c.decode(y[at], v[at]))
        assert torch.equal(delivered, code.info_bits * (margin_db > 0))
