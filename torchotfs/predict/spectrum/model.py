"""From estimates to the posterior of each channel, as fading clusters."""

import torch
from torch import Tensor

from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.changes import outdated
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.whitening import Whitened


def fit_clusters(
    geometry: Geometry, values: Tensor, noise_var: Tensor | None, lost: Tensor | None = None
) -> Posterior:
    """Of one channel's estimates ``[S, F, K, L]``, with variances ``[S, F]`` if they are known.

    The frames that ``lost`` ``[F]`` marks are left out.
    """
    return Posterior(Prior(Whitened(geometry, geometry.prepared(values), noise_var, lost=lost)))


def fit_changing_clusters(
    geometry: Geometry, values: Tensor, noise_var: Tensor | None, lost: Tensor
) -> tuple[list[Posterior], Tensor, Tensor | None]:
    """The same for a batch ``[B, S, F, K, L]``, in which paths may suddenly come or go.

    Returns:
        The posteriors; each frame's noise variance ``[B, F]``; and ``noise_var``, raised in the
        frames that such a change has outdated.
    """
    prepared, stale = geometry.prepared(values), outdated(values.detach(), geometry.frames)
    # Items differ in the size of every matrix, and each is a large problem of its own.
    whitened = [
        Whitened(geometry, data, None if noise_var is None else noise_var[item], lost=lost[item])
        for item, data in enumerate(prepared)
    ]
    noise = torch.stack([each.noise for each in whitened])
    if stale.any():
        noise_var = noise.unsqueeze(1).expand(values.shape[:3]) if noise_var is None else noise_var
        # The change is no white noise. It lies in about one tap, and misleads as much there.
        noise_var = noise_var + stale.unsqueeze(1)
        for item in stale.any(-1).nonzero().flatten().tolist():
            # The outdated frames still show best which Dopplers there are.
            data, limits = prepared[item], whitened[item].limits
            whitened[item] = Whitened(geometry, data, noise_var[item], None, limits, lost[item])
    return [Posterior(Prior(each)) for each in whitened], noise, noise_var


def predict_clusters(clusters: Posterior, seen: Geometry) -> tuple[Tensor, Tensor]:
    """The taps ``[S, T, K, L]`` in the frames and window of ``seen``, and their error ``[T]``."""
    mean, error = clusters.predict(seen)
    return mean * seen.twist().conj(), error
