"""Fading taps, predicted through the principal components of their delays.

A few frames at one frequency cannot tell clusters within a bin apart, and clusters that nearly
cancel make a prediction run wild. These modes are orthogonal, and hold any delays in the window.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, phasor, power
from torchotfs.predict.paths.atoms import Geometry
from torchotfs.predict.spectrum.looks import Looks, strong_directions
from torchotfs.predict.spectrum.powers import learn_spectra
from torchotfs.predict.spectrum.prior import Statistics

FLATTERY = 1.8
"""By which the real error passes the posterior's own, since modes and spectra were fitted to the
same few frames. Set on UMa, CDL-C, TDL-A and Veh-A."""


def predict_modes(looks: Looks, seen: Geometry) -> tuple[Tensor, Tensor, int]:
    """The Wiener filter of each mode, under the Doppler spectrum that its series suggests.

    Args:
        looks: One link's estimates, all at one frequency.
        seen: The targets, on the estimates' delays and any Dopplers.

    Returns:
        The taps ``[T, K, L]``, their squared error ``[T]``, and the number of modes.
    """
    row, geometry = Statistics(looks).row, looks.geometry
    data, (rows, size) = row.data[0], row.data.shape[1:]
    # Noise alone gives eigenvalues up to the edge of Marchenko and Pastur's law.
    modes = strong_directions((data @ data.mH).real / size, (1 + math.sqrt(rows / size / 2)) ** 2)
    series = (modes.mT.to(data.dtype) @ data).unsqueeze(-1)
    spectra = learn_spectra(row.plain, series).own

    weighted = row.atoms * spectra.unsqueeze(1)
    covariance = weighted @ row.atoms.mH
    factor = torch.linalg.cholesky(covariance + identity_like(covariance[0]))
    white, links = (
        torch.linalg.solve_triangular(factor, x, upper=False) for x in (series, weighted)
    )
    waves = phasor(looks.doppler * looks.times(seen.frames)[0].unsqueeze(-1)).unsqueeze(-1)
    waves = waves * seen.profiles(looks.doppler[:1], looks.doppler)[1]
    links = links.conj() @ waves.unsqueeze(1)
    error = power(waves).sum(-1) @ spectra.mT - power(links).sum((-2, -1))

    modes = modes / looks.row_root.unsqueeze(-1)
    if geometry.whitened:
        modes = torch.linalg.solve(geometry.whiteners[0], modes)
    taps = modes.to(data.dtype) @ (links * white).sum(-2) * seen.twist().conj()
    return taps, FLATTERY * error.clamp_min(0) @ modes.square().sum(0), len(series)
