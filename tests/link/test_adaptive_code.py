import itertools

import torch

import torchotfs as zak
from tests.helpers import randn
from torchotfs.link.adaptive.code import AdaptiveCode


def test_each_frame_is_coded_at_its_own_mcs_and_only_a_correct_block_counts():
    mcs = torch.tensor([[2, 20], [20, 2]])
    code = AdaptiveCode(mcs, 120)
    bits = randn(2, 2, code.most_bits).real > 0
    symbols = code.encode(bits)
    for i, j in itertools.product(range(2), repeat=2):
        single = zak.NRCode(int(mcs[i, j]), 120)
        assert torch.equal(symbols[i, j], single.encode(bits[i, j, : single.info_bits]))
    # The first frame is a valid block of other bits, and the second is noise.
    symbols[0, 0], symbols[0, 1] = symbols[1, 1], randn(120)
    expected = [[0, 0], [zak.NRCode(20, 120).info_bits, zak.NRCode(2, 120).info_bits]]
    delivered = code.delivered(bits, lambda block, frames: block.decode(symbols[frames], 0.01))
    assert delivered.tolist() == expected
