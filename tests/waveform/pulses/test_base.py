from dataclasses import dataclass

import pytest
import torch

import torchotfs as zak

PATHS = zak.Paths([0.8, 0.5j], [0.3e-6, 1.4e-6], [900.0, -2100.0])


@dataclass
class Edges(zak.Pulse.Shape):
    """The root raised cosine, from its window alone. As a plain dataclass it has no hash."""

    rolloff: float

    @property
    def expansion(self):
        return 1 + self.rolloff

    def window(self, u):
        return zak.RRC(self.rolloff).delay.window(u)


class Own(zak.Pulse):
    delay = doppler = None

    def __init__(self, shape):
        self.delay = self.doppler = shape


def llrs(grid):
    link = zak.Link(zak.PointPilot(grid, 1.5e-6), 20.0)
    symbols = torch.ones(1, link.layout.num_symbols, dtype=torch.complex128)
    y = link.channel(PATHS, [[1, 2]])
    return zak.QAM(2).llrs(*link.equalise(zak.TwistedConvolution(grid)(y, link.layout(symbols))))


@pytest.mark.parametrize("rolloff", [0.0, 0.2, 1.0])
def test_the_numerical_ambiguity_is_the_closed_form_near_and_far(rolloff):
    x = torch.linspace(-60, 60, 241, dtype=torch.float64) ** 3 / 70
    shift = x.new_tensor([0, 0.01, -0.4, 1.1, 3]).unsqueeze(-1)
    error = Edges(rolloff).ambiguity(x, shift) - zak.RRC(rolloff).delay.ambiguity(x, shift)
    assert error.abs().max() < 1e-5


def test_a_window_alone_serves_a_link_and_no_cache_misses_a_change():
    shape = Edges(0.3)
    grid = zak.Grid(16, 8, pulse=Own(shape))
    for shape.rolloff in 0.3, 0.6:
        expected = llrs(zak.Grid(16, 8, pulse=zak.RRC(shape.rolloff, shape.rolloff)))
        assert (llrs(grid) - expected).norm() < 1e-2 * expected.norm()
        assert shape.margin == zak.RRC(shape.rolloff).delay.margin


def test_a_window_alone_carries_gradients():
    rolloff = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)

    def gradient(pulse):
        taps = zak.EffectiveChannel(zak.Grid(16, 8, pulse=pulse))(PATHS, [[1, 2]])
        return float(torch.autograd.grad(taps.values.real.sum(), rolloff)[0])

    expected = gradient(zak.RRC(rolloff, rolloff))
    assert gradient(Own(Edges(rolloff))) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "words, window",
    [
        ("must have unit energy, got 4", lambda u: 2.0 * (u.abs() < 0.5)),
        ("must be even", lambda u: (1 + u) * (u.abs() < 0.5)),
        ("must be zero beyond", torch.ones_like),
        ("must not vanish", lambda u: 2**0.5 * torch.cos(torch.pi * u) * (u.abs() < 0.5)),
        ("must be finite", lambda u: u / 0),
    ],
)
def test_a_faulty_window_is_refused(words, window):
    shape = type("Faulty", (zak.Pulse.Shape,), {"expansion": 1, "window": staticmethod(window)})
    with pytest.raises(ValueError, match=f"window of pulse.delay {words}"):
        zak.Grid(pulse=Own(shape()))
