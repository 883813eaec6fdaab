"""Every predictor and bound gives what it gave, on seeded inputs.

After a change that is meant to move some: ``python -m tests.seeded.test_predictors NAME...``.
"""

import sys
from functools import partial

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, noisy, randn, veh_a
from tests.seeded.store import Store
from torchotfs.predict.bounds.wiener import WienerBound

FRAMES = zak.l_shape(9)
ON_THE_L = [(2, 0), (0, 1), (-11, 0)]
OFF_THE_L = [(1, 1), (3, -2)]
WINDOW = range(-1, 4), range(-1, 2)
NOISE_VAR = 1e-4
NETWORKS = ["lstm", "lstm_v1", "transformer", "transformer_v1", "plain_lstm", "plain_transformer"]


def estimates(paths):
    return noisy(zak.EffectiveChannel(SMALL, *WINDOW)(paths, FRAMES), NOISE_VAR)


def on_taps(build, paths=None, noise_var=NOISE_VAR):
    predictor, seen = build(), estimates(paths or veh_a(2, 400.0))
    targets, outputs = ON_THE_L + OFF_THE_L, {}
    if hasattr(predictor, "fit"):
        model = predictor.fit(seen, FRAMES, noise_var)
        future = model.predict(targets)
        if hasattr(model, "expected_error"):
            outputs["expected_error"] = model.expected_error(targets)
    else:
        future = predictor(seen, FRAMES, targets, noise_var)
    on, off = future.on(*WINDOW).values.split([len(ON_THE_L), len(OFF_THE_L)], -3)
    return outputs | {"on_the_l": on, "off_the_l": off}


def on_a_response(build):
    time, frequency = torch.arange(16.0).double()[:, None], torch.arange(12.0).double()
    tones = [(0.31, -0.4), (-0.17, -0.9), (0.05, -1.5)]
    waves = torch.stack([torch.exp(1j * (v * time + t * frequency)) for v, t in tones], -1)
    response = zak.Response((waves @ randn(3, 2)).movedim(-1, 0) + 0.02 * randn(2, 16, 12, seed=1))
    return {
        "ahead": zak.predict_response(build(), response, [1, 3]),
        "above": zak.predict_response(build(), response, [0, 1], subcarriers=[12, 14]),
    }


def on_diffuse_taps(build):
    """Without being told the noise."""
    return on_taps(build, veh_a((), 150.0, rays=20), noise_var=None)


def on_two_antennas(build):
    paths = veh_a((), 400.0)
    gain = paths.gain * randn(2, 1, 6).sgn()
    return on_taps(build, paths=zak.Paths(gain, paths.delay, paths.doppler))


def path_bound():
    paths, targets = veh_a(2, 400.0), ON_THE_L + OFF_THE_L
    return {
        "bound": zak.path_bound(SMALL, paths, FRAMES, targets, NOISE_VAR).log(),
        "frames": zak.best_training_frames(SMALL, veh_a(), FRAMES, targets, 6, NOISE_VAR),
    }


def signature_bound():
    alpha, beta = randn(2, 3).sgn()
    signatures = zak.Taps(randn(3, 5, 3, seed=1), *WINDOW)
    return vars(zak.signature_bound(alpha, beta, signatures, FRAMES, NOISE_VAR))


ANY_INPUT = {
    "hold": zak.Hold,
    "ar": zak.AR,
    "burg": zak.Burg,
    "kalman": zak.Kalman,
    "esprit": zak.ESPRIT,
    "spectrum_fit_gridless": zak.SpectrumFit,
} | {name: partial(zak.load_predictor, name) for name in NETWORKS}
WITH_A_GRID = {
    "path_fit": partial(zak.PathFit, SMALL),
    "spectrum_fit": partial(zak.SpectrumFit, SMALL),
}
CASES = {"path_bound": path_bound, "signature_bound": signature_bound}
CASES |= {name: partial(on_taps, build) for name, build in (ANY_INPUT | WITH_A_GRID).items()}
CASES |= {f"{name}_response": partial(on_a_response, build) for name, build in ANY_INPUT.items()}
for name in "ar", "kalman", "esprit", "lstm", "path_fit", "spectrum_fit", "spectrum_fit_gridless":
    build = (ANY_INPUT | WITH_A_GRID)[name]
    CASES[f"{name}_diffuse"] = partial(on_diffuse_taps, build)
CASES["joint_path_fit"] = partial(on_two_antennas, partial(zak.JointPathFit, SMALL))
CASES["joint_spectrum_fit"] = partial(on_two_antennas, partial(zak.SpectrumFit, SMALL, joint=True))
CASES["wiener_bound"] = partial(on_diffuse_taps, partial(WienerBound, SMALL, zak.VEH_A, 150.0))
STORE = Store(__file__, CASES)


@pytest.mark.parametrize("name", CASES)
def test_a_predictor_gives_its_stored_output(name):
    # The networks and the fits' searches work partly in single precision.
    rough = any(word in name for word in ("lstm", "transformer", "fit"))
    STORE.check(name, 1e-3 if rough else 1e-5)


if __name__ == "__main__":
    STORE.renew(sys.argv[1:])
