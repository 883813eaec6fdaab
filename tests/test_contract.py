"""One contract for every public block."""

import copy
import pickle

import pytest
import torch
from torch import nn

import torchotfs as zak
from tests.helpers import db, noisy, randn
from torchotfs.channel.interference import InterFrameInterference

GRID = zak.Grid(16, 12)
COLOURED = zak.Grid(16, 12, pulse=zak.Gaussian())
PILOT = zak.PointPilot(GRID, 1e-6, 1e3)
WINDOW, FRAMES, TARGETS = (range(-1, 4), range(-2, 3)), zak.l_shape(5), [(3, 0), (2, 4)]
SHAPE = 2, 3


def frames(dtype):
    return randn(*SHAPE, *GRID.shape).to(dtype)


def gains(dtype, *antennas):
    return (1 + 0.3 * randn(*SHAPE, *antennas, 2, seed=1)).to(dtype)


def paths(gain):
    return zak.Paths(gain, [0.2e-6, 1.3e-6], [350, -1900])


def taps(dtype):
    return zak.EffectiveChannel(GRID, *WINDOW)(paths(gains(dtype)), [(0, 0)]).values[..., 0, :, :]


def estimates(dtype, *antennas):
    return noisy(
        zak.EffectiveChannel(GRID, *WINDOW)(paths(gains(dtype, *antennas)), FRAMES), 1e-5
    ).values


def on_window(values):
    return zak.Taps(values, *WINDOW)


def predictor(make, *antennas):
    return (
        make,
        lambda dtype: estimates(dtype, *antennas),
        lambda block, x: block(on_window(x), FRAMES, TARGETS),
    )


def through(link, gain):
    sent = SYMBOLS[: link.num_symbols].to(gain.dtype)[None]
    return link.equalise(
        link.send(paths(gain), [(1, 2)], sent, seed=0), link.perfect(paths(gain), [(1, 2)])
    )[0]


def tracked(tracker, y):
    tracker.reset()
    return tracker(y, len(PILOT.guard), 0).taps


SYMBOLS, X = randn(2 * GRID.size), randn(*GRID.shape)
SIGNAL = zak.Modulator(GRID)(X)
Signal = type(SIGNAL)

# For each block: how to make it, its one batched input, and how to call it.
BLOCKS = {
    "ZakTransform": (
        lambda: zak.ZakTransform(GRID),
        lambda d: frames(d).flatten(-2),
        lambda b, x: b(x),
    ),
    "InverseZakTransform": (lambda: zak.InverseZakTransform(GRID), frames, lambda b, x: b(x)),
    "Modulator": (lambda: zak.Modulator(GRID), frames, lambda b, x: b(x, (1, 2)).samples),
    "Demodulator": (
        lambda: zak.Demodulator(GRID),
        lambda d: zak.Modulator(GRID)(frames(d)).samples,
        lambda b, x: b(Signal(x, SIGNAL.rate)),
    ),
    "Layout": (lambda: zak.Layout(GRID), lambda d: frames(d).flatten(-2), lambda b, x: b(x)),
    "PointPilot": (
        lambda: copy.copy(PILOT),
        lambda d: frames(d).flatten(-2)[..., : PILOT.num_symbols],
        lambda b, x: b(x),
    ),
    "BoxPilot": (
        lambda: zak.BoxPilot(GRID, 0.0, 0.0),
        lambda d: frames(d).flatten(-2)[..., : GRID.size - 25],
        lambda b, x: b(x),
    ),
    "SpreadPilot": (
        lambda: zak.SpreadPilot(GRID, 1e-6, 1e3),
        lambda d: frames(d).flatten(-2),
        lambda b, x: b(x),
    ),
    "EffectiveChannel": (
        lambda: zak.EffectiveChannel(GRID),
        gains,
        lambda b, x: b(paths(x), TARGETS),
    ),
    "TimeChannel": (
        lambda: zak.TimeChannel(GRID),
        gains,
        lambda b, x: b(paths(x), Signal(SIGNAL.samples.to(x.dtype), SIGNAL.rate)).samples,
    ),
    "InterFrameInterference": (
        lambda: InterFrameInterference(GRID),
        gains,
        lambda b, x: b(paths(x), X.to(x.dtype), (0, 0), (0, 0)),
    ),
    "TwistedConvolution": (
        lambda: zak.TwistedConvolution(GRID),
        taps,
        lambda b, x: b(on_window(x), X.to(x.dtype)),
    ),
    "AWGN": (zak.AWGN, frames, lambda b, x: b(x, 1e-14, seed=0)),
    "MatchedNoise": (lambda: zak.MatchedNoise(COLOURED), frames, lambda b, x: b(x, 1e-14, seed=0)),
    "PilotEstimator": (lambda: zak.PilotEstimator(PILOT), frames, lambda b, x: b(x).taps),
    "LMMSE": (lambda: zak.LMMSE(GRID), taps, lambda b, x: b(X.to(x.dtype), on_window(x), 0.1)[0]),
    "EP": (lambda: zak.EP(GRID), taps, lambda b, x: b(X.to(x.dtype), on_window(x), 0.5)[0]),
    "MessagePassing": (
        lambda: zak.MessagePassing(GRID),
        taps,
        lambda b, x: b(X.to(x.dtype), on_window(x), 0.5)[0],
    ),
    "LMMSE in coloured noise": (
        lambda: zak.LMMSE(COLOURED),
        taps,
        lambda b, x: b(X.to(x.dtype), on_window(x), 0.1)[0],
    ),
    "QAM": (lambda: zak.QAM(4), lambda d: frames(d).flatten(-2), lambda b, x: b.llrs(x, 0.3)),
    "NRCode": (
        lambda: zak.NRCode(5, GRID.size),
        lambda d: frames(d).flatten(-2),
        lambda b, x: b.llrs(x, 0.3) + 0 * b.decode(x, 0.3)[0][..., :1],
    ),
    "Link": (lambda: zak.Link(PILOT, 130), gains, through),
    "MimoLink": (lambda: zak.MimoLink(zak.Layout(GRID), 200, 1), lambda d: gains(d, 2, 1), through),
    "Tracker": (
        lambda: zak.Tracker(PILOT, memory=2),
        lambda d: (
            zak.TwistedConvolution(GRID)(on_window(taps(d)), PILOT.pilot(taps(d)))
            + 1e-2 * frames(d)
        ),
        tracked,
    ),
    "PrecodedLink": (
        lambda: zak.PrecodedLink(GRID, 20),
        taps,
        lambda b, x: b.precode(
            SYMBOLS[: b.num_symbols].to(x.dtype), zak.Belief(on_window(x), 0.0, 0.1)
        )[0],
    ),
    "Hold": predictor(zak.Hold),
    "AR": predictor(zak.AR),
    "Burg": predictor(zak.Burg),
    "Kalman": predictor(zak.Kalman),
    "ESPRIT": predictor(zak.ESPRIT),
    "PathFit": predictor(lambda: zak.PathFit(GRID)),
    "SpectrumFit": predictor(lambda: zak.SpectrumFit(GRID)),
    "SpectrumFit without a grid": predictor(zak.SpectrumFit),
    "JointPathFit": predictor(lambda: zak.JointPathFit(GRID), 2, 1),
    "LSTMPredictor": predictor(lambda: zak.load_predictor("lstm")),
    "TransformerPredictor": predictor(lambda: zak.load_predictor("transformer")),
    "SequenceLSTM": predictor(lambda: zak.load_predictor("plain_lstm")),
    "SequenceTransformer": predictor(lambda: zak.load_predictor("plain_transformer")),
}


def values(result):
    return result.on(range(-3, 6), range(-4, 5)).values if isinstance(result, zak.Taps) else result


@pytest.fixture(params=BLOCKS, scope="module")
def case(request):
    make, draw, call = BLOCKS[request.param]
    block, x = make(), draw(torch.complex64)
    return block, x, lambda block, x: values(call(block, x)), values(call(block, x)).detach()


def test_the_contract_covers_every_public_block():
    public = {name: getattr(zak, name) for name in zak.__all__}
    blocks = {k for k, x in public.items() if isinstance(x, type) and issubclass(x, nn.Module)}
    assert blocks and blocks <= set(BLOCKS)


def test_an_item_alone_gives_what_it_gives_in_a_batch(case):
    block, x, call, expected = case
    alone = call(block, x[1, 2])
    assert expected.shape == (*SHAPE, *alone.shape) and db(alone, expected[1, 2]) < -45


def test_precision_follows_the_input_whatever_the_block_was_cast_to(case):
    block, x, call, expected = case
    assert expected.dtype in (torch.complex64, torch.float32)
    for cast in (
        copy.deepcopy(block),
        copy.deepcopy(block).double(),
        copy.deepcopy(block).to("cpu", torch.float64),
    ):
        precise = call(cast, x.to(torch.complex128))
        assert precise.dtype.to_real() == torch.float64 and db(precise, expected) < -35


def test_a_pickled_copy_and_a_state_dict_give_the_same_block(case):
    block, x, call, expected = case
    twin = pickle.loads(pickle.dumps(block))
    twin.load_state_dict(block.state_dict())
    assert db(call(twin, x), expected) < -100
    assert not any(tensor.is_complex() for tensor in block.state_dict().values())


def test_autocast_and_the_default_device_change_nothing(case):
    block, x, call, expected = case
    with torch.autocast("cpu", torch.bfloat16):
        assert db(call(block, x), expected) < -100
    with torch.device("meta"):
        result = call(block, x)
    assert db(result, expected) < -100


def test_gradients_are_finite_and_global_random_state_is_untouched(case):
    block, x, call, _ = case
    state, x = torch.get_rng_state(), x.clone().requires_grad_()
    result = call(block, x)
    assert torch.equal(torch.get_rng_state(), state)
    assert result.requires_grad != isinstance(block, zak.Tracker)
    if result.requires_grad:
        (gradient,) = torch.autograd.grad(result.abs().square().sum(), x)
        assert torch.isfinite(gradient).all() and gradient.any()


def test_under_torch_compile_a_block_gives_the_eager_result(case):
    block, x, call, expected = case
    torch.compiler.reset()
    assert db(torch.compile(call, backend="eager")(block, x), expected) < -80


def test_a_compiled_block_keeps_its_gradient_and_takes_other_windows():
    def outcome(block, delay):
        x = randn(2, len(delay), 3).requires_grad_()
        symbols = block(X, zak.Taps(x, delay, range(-1, 2)), 0.1)[0]
        return torch.autograd.grad(symbols.abs().square().sum(), x)[0]

    block = zak.LMMSE(GRID)
    compiled = torch.compile(block, backend="aot_eager")
    for delay in range(2), range(-1, 3), range(1, 4):
        assert db(outcome(compiled, delay), outcome(block, delay)) < -100


def test_nan_is_refused(case):
    block, x, call, _ = case
    with pytest.raises(ValueError, match=r"finite|NaN"):
        call(block, x * torch.nan)
