from dataclasses import dataclass, replace

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn
from torchotfs.channel import superposition
from torchotfs.waveform.pulses.shapes import Pulse, RootRaisedCosine

GRID, WINDOW = zak.Grid(), (range(-4, 12), range(-6, 7))
FRAMES = [(0, 0), (-30, 0), (360, 360)]
PULSES = [zak.RRC(), zak.RRC(1, 0.001), zak.Sinc(), zak.Gaussian(), zak.GaussianSinc()]


def rays(batch=2, max_doppler=3e3, dtype=torch.complex128, **options):
    profile = zak.Profile.tdl("A", 300e-9, rays=2)
    return profile.draw(batch, max_doppler, seed=0, dtype=dtype, **options)


def path_by_path(grid, paths, window=WINDOW):
    local = paths.to(torch.complex128).at(FRAMES, grid)
    each = superposition.path_taps(grid, *local.in_bins(grid), *window, torch.complex128)
    return (local.gain[..., None, None] * each).sum(-3)


@pytest.mark.parametrize("pulse", PULSES)
@pytest.mark.parametrize("carrier", [None, 3.5e9])
@pytest.mark.parametrize(("dtype", "most_db"), [(torch.complex64, -120), (torch.complex128, -245)])
def test_many_paths_give_the_sum_of_their_taps(pulse, carrier, dtype, most_db):
    grid, paths = zak.Grid(pulse=pulse), rays(dtype=dtype, carrier_frequency=carrier)
    values = zak.EffectiveChannel(grid, *WINDOW)(paths, FRAMES).values
    assert values.dtype == dtype
    assert db(values.cdouble(), path_by_path(grid, paths)) < most_db


@pytest.mark.parametrize("shape", [(8, 6), (50, 50), (256, 32)])
@pytest.mark.parametrize(("spread", "shift"), [(0, 0), (1e3, -5e3), (1e3, 5e3), (29e3, 0)])
def test_so_they_do_on_any_grid_at_any_doppler(shape, spread, shift):
    grid, paths = zak.Grid(*shape), rays(1, spread)
    paths, window = replace(paths, doppler=paths.doppler + shift), (WINDOW[0], range(-26, 27))
    values = zak.EffectiveChannel(grid, *window)(paths, FRAMES).values
    assert db(values, path_by_path(grid, paths, window)) < -245


@pytest.mark.parametrize("pulse", PULSES)
def test_the_pulse_is_not_evaluated_for_each_path(pulse, monkeypatch):
    channel = zak.EffectiveChannel(zak.Grid(pulse=pulse))
    paths = rays(dtype=torch.complex64, carrier_frequency=3.5e9)
    first = channel(paths, FRAMES)
    monkeypatch.delattr(superposition, "path_taps")
    assert torch.equal(channel(paths, FRAMES).values, first.values)


@pytest.mark.parametrize("carrier", [None, 3.5e9])
def test_gradients_are_those_of_the_sum_also_for_a_gain_of_zero(carrier):
    paths = rays(carrier_frequency=carrier)
    paths.gain[:, -1] = paths.doppler[:, 0] = 0
    paths = paths.map(lambda x: x.to(torch.promote_types(x.dtype, torch.float64)).requires_grad_())
    both = zak.EffectiveChannel(GRID, *WINDOW)(paths, FRAMES).values, path_by_path(GRID, paths)
    inputs = list(paths.arrays().values())
    ours, theirs = (torch.autograd.grad(values, inputs, randn(*values.shape)) for values in both)
    assert all(db(a, b) < -200 for a, b in zip(ours, theirs, strict=True))


def test_neither_other_items_nor_chunks_change_an_item(monkeypatch):
    paths, channel = rays(), zak.EffectiveChannel(GRID)
    paths = replace(paths, doppler=paths.doppler * torch.tensor([[1], [6]]))
    together = channel(paths, FRAMES)
    monkeypatch.setattr(superposition, "CHUNK_TERMS", 1)
    assert db(together[0], channel(paths[0], FRAMES)) < -250


@dataclass(frozen=True)
class Understated(RootRaisedCosine):
    """Its taps vary faster than its ``extent`` says."""

    extent = 0.3


@dataclass(frozen=True)
class Own(Pulse):
    delay = doppler = Understated(0.5)


def test_a_shape_that_no_series_follows_is_summed_directly():
    grid, paths = zak.Grid(pulse=Own()), rays()
    values = zak.EffectiveChannel(grid, *WINDOW)(paths, FRAMES).values
    assert db(values, path_by_path(grid, paths)) < -280
