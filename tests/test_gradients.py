"""Every argument that takes a tensor carries its gradient, or refuses it by name."""

import pytest
import torch
from torch import nn

import torchotfs as zak
from torchotfs.channel.interference import InterFrameInterference
from torchotfs.receiver.equalisation.whitening import whitening_filter
from torchotfs.waveform.papr import papr

pytestmark = pytest.mark.filterwarnings("error")

GRID, FRAMES, WINDOW = zak.Grid(16, 8), zak.l_shape(4), (range(-2, 5), range(-3, 4))
PATHS = zak.Paths([0.8, 0.5j], [0.3e-6, 1.4e-6], [900.0, -2100.0])


def scalar(value, dtype=torch.float64):
    return nn.Parameter(torch.tensor(value, dtype=dtype))


def noise(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=torch.complex128)


def projected(x):
    """A real number that every entry of ``x`` moves."""
    return (x * noise(*x.shape, seed=9)).real.sum()


def slope(function, value, step=1e-6):
    """By central differences, from plain floats."""
    return float(projected(function(value + step)) - projected(function(value - step))) / (2 * step)


def taps(grid, paths=PATHS):
    return zak.EffectiveChannel(grid, *WINDOW)(paths, FRAMES)


def over_the_air(grid):
    signal = zak.Modulator(grid)(noise(16, 8), (2, -1))
    return zak.Demodulator(grid)(zak.TimeChannel(grid)(PATHS, signal), (2, -1))


def llrs(grid=GRID, pdr_db=0.0, tpnr_db=20.0):
    link = zak.Link(zak.PointPilot(grid, 1.5e-6, pdr_db=pdr_db), tpnr_db)
    symbols = noise(1, link.layout.num_symbols).sgn()
    y = link.send(PATHS, [[1, -2]], symbols, seed=0)
    return zak.QAM(2).llrs(*link.equalise(y))


STAGES = {
    "taps": lambda grid: taps(grid).values,
    "many paths": lambda grid: (
        taps(grid, zak.VEH_A.draw(seed=0, rays=6, dtype=torch.complex128)).values
    ),
    "drive": lambda grid: (
        taps(grid, zak.Drive(PATHS.map(lambda x: x.expand(9, 2)), 1e-3, 5)).values
    ),
    "modulator": over_the_air,
    "interference": lambda grid: InterFrameInterference(grid)(PATHS, noise(16, 8), (0, 0), (1, 1)),
    "noise": lambda grid: zak.MatchedNoise(grid)(
        noise(16, 8), zak.noise_var_for_tpnr(grid, 3.0), seed=0
    ),
    "llrs": llrs,
}
PULSES = {
    "delay_rolloff": (lambda x: zak.RRC(x, 0.3), 0.23),
    "doppler_rolloff": (lambda x: zak.RRC(0.3, x), 0.37),
    "gaussian": (zak.Gaussian, 1.7),
    "gaussian_sinc": (zak.GaussianSinc, 0.3),
}


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("pulse", PULSES)
def test_a_pulse_has_the_gradient_of_finite_differences(pulse, stage):
    make, value = PULSES[pulse]
    parameter = scalar(value)

    def function(x):
        return STAGES[stage](zak.Grid(16, 8, pulse=make(x)))

    result = function(parameter)
    assert torch.allclose(result, function(value), atol=1e-9)
    projected(result).backward()
    assert float(parameter.grad) == pytest.approx(slope(function, value), rel=1e-4, abs=1e-6)


def test_a_grid_follows_its_optimiser_and_serves_two_passes_at_one_value():
    alpha = scalar(1.7)
    grid, optimiser = zak.Grid(16, 8, pulse=zak.Gaussian(alpha)), torch.optim.Adam([alpha], 0.05)

    def function(grid):
        return whitening_filter(grid, torch.device("cpu")).on(*WINDOW).values + taps(grid).values

    def plain(x):
        return function(zak.Grid(16, 8, pulse=zak.Gaussian(x)))

    for _ in range(3):
        with torch.no_grad():
            seen = function(grid)
        assert torch.allclose(seen, plain(alpha.item())) and not plain(alpha.item()).requires_grad
        optimiser.zero_grad()
        for _ in range(2):
            projected(function(grid)).backward()
        assert float(alpha.grad) == pytest.approx(2 * slope(plain, alpha.item()), rel=1e-4)
        optimiser.step()
    assert abs(alpha.item() - 1.7) > 0.1


@pytest.mark.parametrize("rolloff", [0.2, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_rolloff_has_its_slope_where_the_textbook_formula_is_zero_over_zero(rolloff, dtype):
    paths, parameter = zak.Paths([1.0, 1.0], [0, 1.25 / GRID.bandwidth], [0, 0]), scalar(rolloff)

    def function(x, dtype=torch.float64):
        return taps(zak.Grid(16, 8, pulse=zak.RRC(x, x)), paths.to(dtype)).values

    projected(function(parameter, dtype)).backward()
    expected = slope(function, rolloff - 2e-7, 1e-7)
    assert float(parameter.grad) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("value, words", [(1.01, "from 0 to 1"), (0.0, "above zero")])
def test_a_step_out_of_range_is_refused_by_name(value, words):
    rolloff = scalar(0.5)
    grid = zak.Grid(pulse=zak.RRC(rolloff))
    rolloff.data.fill_(value)
    with pytest.raises(ValueError, match=f"delay_rolloff must be {words}"):
        taps(grid)


def test_a_real_gain_follows_its_optimiser():
    gain = scalar([0.1, 0.1])
    paths, optimiser = zak.Paths(gain, PATHS.delay, PATHS.doppler), torch.optim.SGD([gain], 0.04)
    wanted = taps(GRID, zak.Paths([0.8, -0.5], PATHS.delay, PATHS.doppler)).values
    for _ in range(20):
        optimiser.zero_grad()
        (taps(GRID, paths).values - wanted).abs().square().sum().backward()
        optimiser.step()
    assert gain.tolist() == pytest.approx([0.8, -0.5], abs=1e-3)


def predicted(predictor, pairs=()):
    def function(level):
        values = taps(GRID).values + 0.01 * noise(*pairs, 9, 7, 7)
        uneven = level ** torch.linspace(0, 1, 9, dtype=torch.float64)
        return predictor(zak.Taps(values, *WINDOW), FRAMES, [[3, 2]], 2e-4 * uneven).values

    return function


CARRIED = {
    "pdr_db": lambda x: llrs(pdr_db=x),
    "tpnr_db": lambda x: llrs(tpnr_db=10 * x),
    "duration": lambda x: papr(zak.Modulator(GRID)(noise(16, 8)), x),
    "snr_db": lambda x: zak.noise_var_for_tpnr(GRID, zak.snr_to_tpnr(zak.Layout(GRID), x)),
    "noise_var of AR": predicted(zak.AR()),
    "noise_var of PathFit": predicted(zak.PathFit(GRID)),
    "noise_var of JointPathFit": predicted(zak.JointPathFit(GRID), (2, 1)),
}


@pytest.mark.parametrize("name", CARRIED)
def test_an_argument_carries_its_gradient(name):
    parameter = scalar(2.0)
    projected(CARRIED[name](parameter)).backward()
    # The joint fit leaves out the residual's curvature.
    tolerance = 0.05 if "Joint" in name else 1e-3
    assert float(parameter.grad) == pytest.approx(slope(CARRIED[name], 2.0, 1e-4), rel=tolerance)


@pytest.mark.parametrize("predictor", [zak.ESPRIT(), zak.Hold()])
def test_a_prediction_without_a_gradient_of_the_noise_has_no_slope_in_it(predictor):
    assert slope(predicted(predictor), 2.0) == 0


REFUSED = [
    ("doppler_period", 6e4, lambda x: zak.Grid(doppler_period=x)),
    ("delay", [0, 1e-6], lambda x: zak.Profile(x, [0, -3])),
    ("power_db", [0.0, -3.0], lambda x: zak.Profile([0, 1e-6], x)),
    ("max_delay", 1e-6, zak.VEH_A.stretched),
    ("max_delay", 1e-6, lambda x: zak.PointPilot(GRID, x)),
    ("max_delay", 1e-6, lambda x: zak.UMa(max_delay=x)),
    ("max_doppler", 1e3, lambda x: zak.VEH_A.draw(1, x, seed=0)),
    ("max_doppler", 1e3, lambda x: zak.PointPilot(GRID, max_doppler=x)),
    ("delay_spread", 1e-7, lambda x: zak.CDL("C", x)),
    ("carrier_frequency", 3e9, lambda x: zak.Paths([1], [0], [0], carrier_frequency=x)),
    ("carrier_frequency", 3e9, lambda x: zak.VEH_A.draw(seed=0, carrier_frequency=x)),
    ("carrier_frequency", 3e9, lambda x: zak.PathFit(GRID, x)),
    ("doppler_rate_std", 1e3, lambda x: zak.PathFit(GRID, doppler_rate_std=x)),
    ("support_db", -30.0, lambda x: zak.ESPRIT(support_db=x)),
    ("step", 1e-3, lambda x: zak.Drive(PATHS[None], x)),
    ("step", 1e-3, lambda x: zak.Response(noise(4, 4), step=x)),
    ("subcarrier_spacing", 1e4, lambda x: zak.Response(noise(4, 4), subcarrier_spacing=x)),
    ("spacing", 0.5, lambda x: zak.between_arrays(PATHS, [0, 1], [0, 1], 2, 2, x)),
]


@pytest.mark.parametrize("name, value, call", REFUSED, ids=[case[0] for case in REFUSED])
def test_an_argument_refuses_a_gradient_by_name_and_takes_a_plain_tensor(name, value, call):
    call(scalar(value).detach())
    with pytest.raises(ValueError, match=f"{name}.* cannot carry a gradient"):
        call(scalar(value))


USERS = {
    "PathFit": lambda grid: zak.PathFit(grid)(taps(GRID), FRAMES, [[1, 1]], 1e-4).values,
    "path_bound": lambda grid: zak.path_bound(grid, PATHS, FRAMES, [[1, 1]], 1e-4),
    "Response": lambda grid: (
        zak.EffectiveChannel(grid)(zak.Response(torch.ones(40, 64), 1e-4, 3e4), [[2, 0]]).values
    ),
}


@pytest.mark.parametrize("user", USERS)
def test_what_would_drop_the_pulses_gradient_refuses_it_but_runs_without_gradients(user):
    grid = zak.Grid(16, 8, pulse=zak.RRC(scalar(0.2)))
    with pytest.raises(ValueError, match=f"{user} cannot carry the gradient of the grid's pulse"):
        USERS[user](grid)
    with torch.no_grad():
        assert torch.allclose(USERS[user](grid), USERS[user](GRID), atol=1e-6)


@pytest.mark.parametrize("make", [zak.Response, lambda x: zak.Taps(x, range(2), range(3))])
def test_real_values_follow_their_optimiser(make):
    parameter = torch.nn.Parameter(torch.ones(2, 3))
    held = make(parameter)
    with torch.no_grad():
        parameter *= 2
    assert (held.values == 2).all() and held.values.requires_grad
