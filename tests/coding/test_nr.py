import copy
import math
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchotfs._support import kernels, sionna
from torchotfs.coding.nr import NRCode


@pytest.fixture(params=["compiled", "torch"])
def either_path(request, monkeypatch):
    monkeypatch.setenv(kernels.SWITCH, str(int(request.param == "compiled")))


pytestmark = pytest.mark.usefixtures("either_path")


def send(code, generator, snr_db):
    """Bits, noisy symbols and noise variance, a frame for each of ``snr_db``."""
    bits = torch.randint(2, (*snr_db.shape, code.info_bits), generator=generator).float()
    sent, variance = code.encode(bits), 10 ** (-snr_db.unsqueeze(-1) / 10)
    noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype)
    return bits, sent + variance.sqrt() * noise, variance


def test_no_more_frames_are_lost_than_with_sionnas_decoder(generator):
    code, nr = NRCode(13, 150), sionna.phy().nr
    bits, received, variance = send(code, generator, torch.linspace(5.5, 7.5, 300))
    llrs = code.llrs(received, variance)
    _, sionna_ok = nr.TBDecoder(nr.TBEncoder(code.info_bits, 600, code.rate, 4))(llrs)
    decoded, crc_ok = code.decode_llrs(llrs)
    assert 30 < sionna_ok.sum() <= crc_ok.sum() < 270
    assert torch.equal(crc_ok, (decoded == bits).all(-1))


@pytest.mark.parametrize(("mcs", "symbols", "snr_db"), [(13, 151, 6.5), (22, 2501, 14.0)])
def test_a_frame_decodes_the_same_alone_and_in_a_batch(mcs, symbols, snr_db, generator):
    code = NRCode(mcs, symbols)
    llrs = code.llrs(*send(code, generator, snr_db + torch.linspace(-3, 3, 11))[1:])
    bits, crc_ok = code.decode_llrs(llrs)
    assert crc_ok.any() and not crc_ok.all()
    for item in range(len(llrs)):
        alone, alone_ok = code.decode_llrs(llrs[item])
        assert torch.equal(alone, bits[item]) and alone_ok == crc_ok[item]


def test_both_copies_of_a_repeated_bit_count(generator):
    # 336 bits fill a buffer of 352 + 40·44 = 2,112, so the last 788 of 2,900 repeat the first.
    code = NRCode(0, 1450)
    assert code.info_bits == 336
    bits = torch.randint(2, (336,), generator=generator).float()
    llrs = code.llrs(code.encode(bits), 1.0)
    selected = torch.arange(2900).view(2, -1).T.flatten()
    for copy_kept in (selected < 788, selected >= 2112):
        decoded, crc_ok = code.decode_llrs(llrs * copy_kept)
        assert crc_ok and torch.equal(decoded, bits)


@pytest.mark.parametrize(("mcs", "symbols"), [(0, 100), (13, 300), (22, 2500)])
def test_no_information_fails_the_crc_and_a_payload_of_zeros_passes(mcs, symbols):
    code = NRCode(mcs, symbols)
    sent = code.encode(torch.zeros(code.info_bits))
    llrs = code.llrs(sent, 0.1)
    assert code.decode_llrs(llrs)[1]
    assert not code.decode_llrs(0 * llrs)[1]
    assert not code.decode_llrs(llrs * (torch.arange(len(llrs)) < 10))[1]
    assert not code.decode(sent, 1e30)[1]
    assert not code.decode(0 * sent, 1.0)[1]


@pytest.mark.parametrize(("mcs", "symbols", "table"), [(25, 120, 1), (28, 2500, 1), (24, 2500, 2)])
def test_sparse_payloads_pass_at_rates_that_take_two_iterations(mcs, symbols, table):
    # After one iteration some punctured bits are still unknown, and happen to read right.
    code = NRCode(mcs, symbols, table)
    bits = torch.zeros(2, code.info_bits)
    bits[1, -1] = 1
    decoded, crc_ok = code.decode(code.encode(bits), 1e-3)
    assert crc_ok.all() and torch.equal(decoded, bits)


def test_erased_bits_are_recovered_wherever_sionna_recovers_them(generator):
    code, nr = NRCode(24, 200), sionna.phy().nr
    bits = torch.randint(2, (100, code.info_bits), generator=generator).float()
    llrs = code.llrs(code.encode(bits), 1e-3)
    llrs *= torch.rand(llrs.shape, generator=generator) > 0.1
    _, sionna_ok = nr.TBDecoder(nr.TBEncoder(code.info_bits, 1200, code.rate, 6))(llrs)
    decoded, crc_ok = code.decode_llrs(llrs)
    assert sionna_ok.all() and crc_ok.all() and torch.equal(decoded, bits)


def test_a_block_with_unsent_core_parity_is_not_given_up_early(generator):
    # 720 sent bits end one column short of the core.
    code = NRCode(28, 120)
    llrs = code.llrs(*send(code, generator, torch.full((50,), 22.5))[1:])
    assert code.decode_llrs(llrs)[1].all()


def test_one_erased_code_block_of_two_fails_a_payload_of_zeros():
    code = NRCode(22, 2501)
    llrs = code.llrs(code.encode(torch.zeros(code.info_bits)), 0.01)
    first = torch.arange(len(llrs)) < 1250 * 6
    assert not code.decode_llrs(torch.stack([llrs * first, llrs * ~first]))[1].any()


def test_a_codeword_with_a_wrong_crc_fails(generator):
    code, phy = NRCode(13, 150), sionna.phy()
    encoder = phy.fec.ldpc.LDPC5GEncoder(code.info_bits + 16, 600, 4)
    bits = torch.randint(2, (code.info_bits,), generator=generator).float()
    words = phy.fec.crc.CRCEncoder("CRC16")(bits).repeat(2, 1)
    words[1, -1] = 1 - words[1, -1]
    decoded, crc_ok = code.decode_llrs(20 * phy.fec.scrambling.TB5GScrambler()(encoder(words)) - 10)
    assert crc_ok.tolist() == [True, False] and (decoded == bits).all()


@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 1, 3)])
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32, torch.float64])
def test_shapes_and_precision_follow_the_input(batch, dtype, generator):
    code = NRCode(13, 60)
    bits = torch.randint(2, (*batch, code.info_bits), generator=generator).to(dtype)
    sent = code.encode(bits)
    assert sent.shape == (*batch, 60)
    assert sent.dtype == (torch.complex128 if dtype == torch.float64 else torch.complex64)
    assert torch.equal(code.llrs(sent, 0.01) > 0, code.coded_bits(bits).bool())
    decoded, crc_ok = code.decode(sent, 0.01)
    assert decoded.dtype == sent.real.dtype and torch.equal(decoded.to(dtype), bits)
    assert crc_ok.shape == batch and crc_ok.dtype == torch.bool and crc_ok.all()


def test_a_used_code_has_no_state_and_survives_copying_and_autocast(generator):
    code = NRCode(13, 700)
    bits, received, variance = send(code, generator, torch.tensor([12.0]))
    assert not code.state_dict()
    for twin in (copy.deepcopy(code).double(), pickle.loads(pickle.dumps(code))):
        with torch.autocast("cpu"):
            assert torch.equal(twin.encode(bits), code.encode(bits))
            decoded, crc_ok = twin.decode(received, variance)
        assert crc_ok.all() and torch.equal(decoded, bits)


def test_first_use_keeps_random_state_and_works_on_meta_in_inference_mode():
    script = """
import sys, torch
from torchotfs.coding.nr import NRCode
assert "sionna" not in sys.modules
state = torch.get_rng_state()
torch.set_default_device("meta")
with torch.inference_mode():
    code = NRCode(13, 60)
    bits = torch.ones(code.info_bits, device="cpu")
    assert code.decode(code.encode(bits), 0.1)[1]
sent = code.encode(bits.clone()).requires_grad_()
code.llrs(sent, 0.1).sum().backward()
assert sent.grad.abs().sum() > 0 and code.decode(sent, 0.1)[1]
assert torch.equal(state, torch.get_rng_state())
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda code: NRCode(29, 100), "mcs of table 1"),
        (lambda code: NRCode(28, 100, table=2), "mcs of table 2"),
        (lambda code: NRCode(1, 100, table=3), "table"),
        (lambda code: NRCode(27, 100, table=4), "mcs of table 4"),
        (lambda code: NRCode(1, 100, decoder="fast"), "decoder"),
        (lambda code: code.decode_soft(torch.ones(240), 0), "iterations"),
        (lambda code: code.decode_soft(torch.full((240,), math.nan)), "llrs must be finite"),
        (lambda code: code.qam.moments(torch.ones(7)), "groups of 4"),
        (lambda code: code.qam.moments(torch.full((4,), math.nan)), "llrs must be finite"),
        (lambda code: NRCode(1, 0), "num_symbols"),
        (lambda code: NRCode(0, 10), "too small"),
        (lambda code: NRCode(28, 12), "too small"),
        (lambda code: code.encode(torch.ones(5)), "info_bits"),
        (lambda code: code.encode(torch.full((code.info_bits,), 0.5)), "0 or 1"),
        (lambda code: code.encode(torch.full((code.info_bits,), math.nan)), "0 or 1"),
        (lambda code: code.decode(torch.ones(61), 1.0), "num_symbols"),
        (lambda code: code.decode(torch.ones(60), math.nan), "error_var"),
        (lambda code: code.decode_llrs(torch.full((240,), math.nan)), "llrs must be finite"),
        (lambda code: code.decode_llrs(torch.full((240,), math.inf)), "llrs must be finite"),
        (lambda code: code.decode(torch.full((60,), math.inf), 1.0), "symbols must be finite"),
        (lambda code: code.decode(torch.ones(60), math.inf), "error_var must be finite"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(NRCode(13, 60))
