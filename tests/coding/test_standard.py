"""The encoder against TS 38.212 and 38.214, and against Sionna where that conforms."""

import numpy as np
import pytest
import torch

from torchotfs._support import sionna
from torchotfs.coding.mcs import mcs_indices, order_and_rate
from torchotfs.coding.nr import NRCode


def payload(code, generator, *batch):
    return torch.randint(2, (*batch, code.info_bits), generator=generator).float()


# Tables 5.1.3.1-1, -2 and -4 of TS 38.214: rates times 1,024, by bits per symbol.
SCHEMES = {
    1: {
        2: [120, 157, 193, 251, 308, 379, 449, 526, 602, 679],
        4: [340, 378, 434, 490, 553, 616, 658],
        6: [438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948],
    },
    2: {
        2: [120, 193, 308, 449, 602],
        4: [378, 434, 490, 553, 616, 658],
        6: [466, 517, 567, 616, 666, 719, 772, 822, 873],
        8: [682.5, 711, 754, 797, 841, 885, 916.5, 948],
    },
    4: {
        2: [120, 193, 449],
        4: [378, 490, 616],
        6: [466, 517, 567, 616, 666, 719, 772, 822, 873],
        8: [682.5, 711, 754, 797, 841, 885, 916.5, 948],
        10: [805.5, 853, 900.5, 948],
    },
}


@pytest.mark.parametrize("table", SCHEMES)
def test_schemes_are_those_of_the_tables(table):
    expected = [(order, rate / 1024) for order, rates in SCHEMES[table].items() for rate in rates]
    assert [order_and_rate(mcs, table) for mcs in mcs_indices(table)] == expected


@pytest.mark.parametrize(
    ("mcs", "symbols", "table", "size"),
    [
        (0, 30, 1, 24),  # N_info = 7.03, under the least size.
        (13, 1997, 1, 3824),  # 3,822.4 quantises to 3,808, and the table's next size follows.
        (13, 1998, 1, 3840),  # 3,824.3 is past the table.
        (3, 7801, 1, 3848),  # So is 3,824.3 under rate 1/4, where two blocks hold 8·242 each.
        # N_info − 24 lies just under 57.5·2^11, and float32 rounds it up. 57·2^11 + 24 bits need
        # 14 blocks of 8·1,043.
        (16, 27958, 2, 14 * 8 * 1043 - 24),
    ],
)
def test_payloads_have_the_size_of_ts_38_214(mcs, symbols, table, size):
    assert NRCode(mcs, symbols, table).info_bits == size


def test_a_payload_of_zeros_sends_the_gold_sequence_of_ts_38_211():
    code = NRCode(4, 100)
    first, second = [1, *[0] * 30], [(2**15 + 1) >> i & 1 for i in range(31)]
    for n in range(1600 + 200 - 31):
        first.append(first[n + 3] ^ first[n])
        second.append(sum(second[n : n + 4]) % 2)
    expected = np.bitwise_xor(first, second)[1600:]
    assert code.coded_bits(torch.zeros(code.info_bits)).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("mcs", "symbols", "table"),
    [(4, 101, 1), (13, 2500, 1), (22, 2501, 1), (27, 1450, 2), (23, 1001, 4)],
)
def test_coded_bits_equal_sionnas(mcs, symbols, table, generator):
    code = NRCode(mcs, symbols, table)
    order, bits = code.bits_per_symbol, payload(code, generator, 2)
    encoder = sionna.phy().nr.TBEncoder(code.info_bits, symbols * order, code.rate, order)
    assert torch.equal(code.coded_bits(bits), encoder(bits))


def with_crc(bits, powers):
    divisor, rest = sum(1 << power for power in powers), 0
    for bit in [*bits, *[0] * powers[0]]:
        rest = rest << 1 | bit
        if rest >> powers[0]:
            rest ^= divisor
    return [*bits, *map(int, f"{rest:0{powers[0]}b}")]


def codeword(block, graph):
    """The word of the full parity-check matrix that starts with ``block``; fillers are None."""
    k = len(block)
    encoder = sionna.phy().fec.ldpc.LDPC5GEncoder(k, 3 * k, bg=graph)
    z, start = encoder.z, encoder.k_ldpc
    word = np.zeros(encoder.n_ldpc, int)
    word[:k] = block
    sent = encoder(torch.tensor([block]).float())[0].numpy()
    word[start : start + 4 * z] = sent[k - 2 * z : k + 2 * z]
    word[start + 4 * z :] = (encoder.pcm @ word)[4 * z :] % 2
    assert not (encoder.pcm @ word % 2).any()
    return [*block, *[None] * (start - k), *word[start:]][2 * z :]


@pytest.mark.parametrize(
    ("mcs", "symbols", "graph", "blocks"),
    [
        (0, 30, "bg2", 1),
        (0, 1450, "bg2", 1),  # Repeats bits.
        (2, 1450, "bg2", 1),  # Just under rate 1/5.
        (1, 13001, "bg2", 2),  # Repeats bits, in blocks of unequal length.
        (4, 6500, "bg1", 1),  # Base graph 1 under rate 1/3.
        (9, 300, "bg2", 1),  # Target rate under 0.67, real rate over it.
        (13, 1990, "bg2", 1),  # 3,824 bits, and more with the CRC.
        (24, 64, "bg2", 1),  # Under 292 bits, and over with the CRC.
    ],
)
def test_coded_bits_follow_the_standard_where_sionna_does_not(
    mcs, symbols, graph, blocks, generator
):
    code = NRCode(mcs, symbols)
    bits, order = payload(code, generator), code.bits_per_symbol
    crc24a = [24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0]
    whole = with_crc(bits.int().tolist(), crc24a if len(bits) > 3824 else [16, 12, 5, 0])
    expected = []
    for r, block in enumerate(np.reshape(whole, (blocks, -1)).tolist()):
        buffer = codeword(with_crc(block, [24, 23, 6, 5, 1, 0]) if blocks > 1 else block, graph)
        share = symbols // blocks + (r > blocks - symbols % blocks - 1)
        selected = [bit for bit in buffer * 4 if bit is not None][: share * order]
        expected += [selected[i * share + j] for j in range(share) for i in range(order)]
    expected = sionna.phy().fec.scrambling.TB5GScrambler()(torch.tensor(expected).float())
    assert torch.equal(code.coded_bits(bits), expected)


@pytest.mark.parametrize(
    ("symbols", "table"), [(1450, 1), (2500, 1), (1450, 2), (2500, 2), (1450, 4)]
)
def test_every_scheme_decodes_a_few_decibels_from_capacity(symbols, table, generator):
    for mcs in mcs_indices(table):
        code = NRCode(mcs, symbols, table)
        bits = payload(code, generator, 1)
        sent, variance = code.encode(bits), 10**-0.4 / (2 ** (code.info_bits / symbols) - 1)
        noise = torch.randn(sent.shape, generator=generator, dtype=sent.dtype) * variance**0.5
        decoded, crc_ok = code.decode(sent + noise, variance)
        assert crc_ok.all() and torch.equal(decoded, bits), mcs


@pytest.mark.parametrize(
    ("mcs", "symbols"), [(0, 24), (9, 61), (16, 19), (28, 120), (0, 65536), (10, 65536)]
)
def test_small_odd_and_large_frames_decode(mcs, symbols, generator):
    code = NRCode(mcs, symbols)
    bits = payload(code, generator, 2)
    decoded, crc_ok = code.decode(code.encode(bits), 0.0)
    assert crc_ok.all() and torch.equal(decoded, bits)
