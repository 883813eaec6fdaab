"""Arrays of each kind of file, and the forms in which the ``saved`` fixture writes them."""

import numpy as np
import pytest

MATLAB = ["v6", "v7", "v7.3"]
every_form = pytest.mark.parametrize("form", ["npz", *MATLAB])
matlab_forms = pytest.mark.parametrize("form", MATLAB)


def path_arrays(*shape):
    a, b, c, d = np.random.default_rng(0).random((4, *shape))
    return {"gain": a + 1j * b, "delay": c * 1e-6, "doppler": d * 1e3}


def drive_arrays(*shape):
    return path_arrays(*shape) | {"step": 1e-3, "carrier_frequency": 3.5e9}


def tap_arrays(*shape):
    *_, count, rows, columns = shape
    return {
        "taps": path_arrays(*shape)["gain"],
        "frames": np.arange(2 * count).reshape(count, 2) - 3,
        "delay_taps": np.arange(rows) - 1,
        "doppler_taps": np.arange(columns) - 2,
    }
