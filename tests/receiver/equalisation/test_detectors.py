"""EP and message passing, against exhaustive search and the dense channel matrix."""

import itertools

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn
from torchotfs.receiver.equalisation.message_passing import sparse_graph

KINDS = pytest.mark.parametrize("kind", [zak.EP, zak.MessagePassing])
GRID = zak.Grid(16, 12)


def matrix(grid, taps):
    units = torch.eye(grid.size, dtype=taps.values.dtype).view(-1, *grid.shape)
    return zak.TwistedConvolution(grid)(taps[..., None], units).flatten(-2).mT


def random_bits(*shape):
    return torch.randint(2, shape, generator=torch.Generator().manual_seed(0))


def sent_through(grid, qam, count, noise_var, window=(range(2), range(2))):
    size = [len(span) for span in window]
    taps = zak.Taps(randn(count, *size, seed=1) / (size[0] * size[1]) ** 0.5, *window)
    bits = random_bits(count, grid.size * qam.bits_per_symbol)
    y = zak.TwistedConvolution(grid)(taps, qam.map(bits).view(count, *grid.shape))
    return bits, taps, zak.MatchedNoise(grid)(y, noise_var, seed=2)


def llrs(qam, symbols, variance):
    return qam.llrs(symbols.flatten(-2), variance.expand(symbols.shape).flatten(-2))


def searched(grid, qam, y, taps, noise_var):
    """The exact LLRs, from every frame that could have been sent."""
    words = torch.tensor([*itertools.product((0, 1), repeat=grid.size * qam.bits_per_symbol)])
    heard = matrix(grid, taps) @ qam.map(words, y.dtype).T
    chance = (-(y.flatten(-2)[..., None] - heard).abs().square().sum(-2) / noise_var).double()
    chance = chance.softmax(-1)
    return (chance @ words.double()).log() - (chance @ (1 - words).double()).log()


@KINDS
@pytest.mark.parametrize(("order", "shape"), [(1, (4, 3)), (2, (3, 2))])
def test_errors_lie_between_those_of_exhaustive_search_and_lmmse(kind, order, shape):
    grid, qam, noise_var = zak.Grid(*shape), zak.QAM(order), 0.2 / order
    bits, taps, y = sent_through(grid, qam, 600, noise_var)
    best = ((searched(grid, qam, y, taps, noise_var) > 0) != bits).sum()
    ours, linear = (
        ((llrs(qam, *block(y, taps, noise_var)) > 0) != bits).sum()
        for block in (kind(grid, qam), zak.LMMSE(grid))
    )
    assert 0.9 * best < ours < 0.8 * linear


@KINDS
@pytest.mark.parametrize(("order", "shape"), [(2, (2, 2)), (4, (2, 1))])
def test_llrs_of_a_single_tap_are_those_of_exhaustive_search(kind, order, shape):
    grid, qam = zak.Grid(*shape), zak.QAM(order)
    _, taps, y = sent_through(grid, qam, 8, 0.5, (range(1, 2), range(1)))
    assert db(llrs(qam, *kind(grid, qam)(y, taps, 0.5)), searched(grid, qam, y, taps, 0.5)) < -50


@pytest.mark.parametrize("shape", [(8, 6), (3, 2)])
def test_the_graph_and_its_weak_taps_add_up_to_the_channel_matrix(shape):
    grid, taps = zak.Grid(*shape), zak.Taps(randn(2, 5, 4), range(-2, 3), range(-1, 3))
    gain, rows, weak = sparse_graph(grid, taps, torch.tensor([0.0, 3.0]), 4)
    dense = gain.new_zeros(2, grid.size, grid.size).scatter_add(1, rows, gain)
    assert gain.shape[1] == 4 and db(dense + matrix(grid, weak), matrix(grid, taps)) < -100


@KINDS
@pytest.mark.parametrize("pulse", [zak.RRC(0.2, 0.2), zak.Gaussian()], ids=["white", "coloured"])
def test_the_stated_variance_is_the_error_of_the_symbols(kind, pulse):
    grid, qam = zak.Grid(16, 12, pulse=pulse), zak.QAM(2)
    taps = zak.EffectiveChannel(grid)(zak.VEH_A.draw(8, seed=0), [(0, 0)])[..., 0]
    x = qam.map(random_bits(8, 2 * grid.size)).view(8, *grid.shape)
    y = zak.MatchedNoise(grid)(zak.TwistedConvolution(grid)(taps, x), 0.1, seed=1)
    symbols, variance = kind(grid)(y, taps, 0.1)
    assert 0.7 < ((symbols - x).abs().square() / variance).mean() < 1.3


def test_one_iteration_of_ep_is_lmmse():
    _, taps, y = sent_through(GRID, zak.QAM(2), 2, 0.1)
    ours = zak.EP(GRID, iterations=1)(y, taps, 0.1, range(3, 6))
    for got, expected in zip(ours, zak.LMMSE(GRID)(y, taps, 0.1, range(3, 6)), strict=True):
        assert db(got, expected) < -90


def test_the_gradient_of_ep_is_that_of_finite_differences():
    grid = zak.Grid(3, 2)
    _, taps, y = sent_through(grid, zak.QAM(2), 1, 0.5)
    inputs = [x.to(torch.complex128).requires_grad_() for x in (y, taps.values)]
    block = zak.EP(grid, iterations=3)
    assert torch.autograd.gradcheck(
        lambda y, h: block(y, taps.with_values(h), 0.5), inputs, fast_mode=True
    )


@KINDS
@pytest.mark.parametrize(("scale", "noise_var"), [(0, 0.1), (0, 0.0), (1, 0.0), (1e-12, 1e-26)])
def test_silence_and_no_noise_stay_finite_and_the_guard_stays_empty(kind, scale, noise_var):
    _, taps, y = sent_through(GRID, zak.QAM(2), 2, 0.01)
    taps = taps.with_values(taps.values * scale)
    symbols, variance = kind(GRID)(y * scale, taps, noise_var, range(3, 6))
    assert symbols.isfinite().all() and variance.isfinite().all() and (variance > 0).all()
    assert not symbols[:, 3:6].any()


@KINDS
def test_a_link_sets_the_constellation_and_refuses_another(kind):
    link, paths = zak.Link(zak.Layout(GRID), 25), zak.VEH_A.draw(2, seed=0)
    qam, belief = zak.QAM(4), link.perfect(paths, [(0, 0)])
    y = link.send(paths, [(0, 0)], qam.map(random_bits(2, 1, 4 * GRID.size)), seed=1)

    def through(equaliser, told):
        link.equaliser = equaliser
        return link.equalise(y, belief, told)[0]

    assert torch.equal(through(kind(GRID), qam), through(kind(GRID, 4), qam))
    assert not torch.equal(through(kind(GRID), None), through(kind(GRID, 4), None))
    with pytest.raises(ValueError, match="built for 2 bits per symbol"):
        through(kind(GRID, 2), qam)
    with pytest.raises(ValueError, match="cannot tell"):
        through(kind(GRID, assume_qpsk=False), None)


@KINDS
def test_two_streams_lose_fewer_bits_than_with_lmmse(kind):
    qam, paths = zak.QAM(2), zak.Paths(randn(8, 2, 2, 2) / 2**0.5, [0, 1.3e-6], [300, -4000])
    bits, errors = random_bits(8, 1, 4 * GRID.size), []
    for equaliser in kind(GRID), None:
        link = zak.MimoLink(zak.Layout(GRID), 10, 2, equaliser=equaliser)
        y = link.send(paths, [(0, 0)], qam.map(bits), seed=1)
        found = qam.llrs(*link.equalise(y, link.perfect(paths, [(0, 0)]), qam))
        errors.append(((found > 0) != bits).sum())
    assert errors[0] < 0.8 * errors[1]


@KINDS
@pytest.mark.parametrize("wrong", [{"qam": 3}, {"iterations": 0}, {"damping": 0}, {"damping": 1.5}])
def test_settings_out_of_range_are_refused(kind, wrong):
    with pytest.raises(ValueError, match=r"bits_per_symbol|iterations|damping"):
        kind(GRID, **wrong)


@KINDS
def test_a_code_names_its_constellation_and_rounds_are_refused(kind):
    link = zak.Link(zak.Layout(GRID), 30, equaliser=kind(GRID, assume_qpsk=False))
    paths, code = zak.VEH_A.draw(2, seed=0), zak.NRCode(12, GRID.size)
    bits, belief = random_bits(2, 1, code.info_bits), link.perfect(paths, [(0, 0)])
    decoded, crc_ok = link(paths, [(0, 0)], code, bits, belief, seed=1)
    assert crc_ok.all() and (decoded == bits).all()
    with pytest.raises(ValueError, match=f"{kind.__name__} decides on a constellation"):
        link.iterations = 3
