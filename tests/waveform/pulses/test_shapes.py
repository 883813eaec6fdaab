import math

import pytest
import torch

from torchotfs.waveform.pulses.shapes import RootRaisedCosine


@pytest.mark.parametrize("rolloff", [0.05, 0.2, 0.6, 1.0])
@pytest.mark.parametrize("shift", [0.0, 0.003, -0.3, 0.9, 1.15, 2.5])
def test_ambiguity_equals_the_integral_of_the_windows(rolloff, shift):
    shape = RootRaisedCosine(rolloff)
    u = torch.linspace(-1, 1, 40001, dtype=torch.float64)
    x = torch.tensor([0, 0.37, -1, 1 / (4 * rolloff), 1 / (2 * rolloff), 7.7], dtype=u.dtype)
    product = shape.window(u + shift / 2) * shape.window(u - shift / 2)
    expected = torch.trapezoid(product * torch.cos(2 * math.pi * x[:, None] * u), u)
    assert torch.allclose(shape.ambiguity(x, u.new_tensor(shift)), expected, atol=1e-7)


def test_without_a_shift_the_ambiguity_is_the_raised_cosine():
    x = torch.tensor([0.3, 1.7, -4.2], dtype=torch.float64)
    expected = torch.sinc(x) * torch.cos(math.pi * 0.2 * x) / (1 - (0.4 * x) ** 2)
    assert torch.allclose(RootRaisedCosine(0.2).ambiguity(x, x.new_zeros(())), expected)


def test_gradients_are_right_where_the_textbook_formula_is_zero_over_zero():
    x = torch.tensor([0, 1.25, -1.25, 2.5], dtype=torch.float64, requires_grad=True)
    shift = torch.tensor([0.0, 0.01, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(RootRaisedCosine(0.2).ambiguity, (x, shift))
