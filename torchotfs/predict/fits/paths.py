"""Maximum-likelihood fit of the physical paths."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, uncompiled
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.inputs import Observations, observe
from torchotfs.predict.paths.atoms import from_paths, present
from torchotfs.predict.paths.finding.pursuit import Pursuit, exact_taps
from torchotfs.predict.paths.finding.restart import untangled
from torchotfs.predict.paths.model import PathModel
from torchotfs.predict.paths.problem import Problem
from torchotfs.predict.paths.uncertainty import uncertainty
from torchotfs.waveform.grid import Grid, refuse_learning


class PathFit(nn.Module):
    """Fits each path's gain, delay and Doppler to all estimates at once.

    Any set of training frames works, down to a single one. It is told neither the number of
    paths nor where to look: it searches the whole window. Gradients reach the estimates by
    implicit differentiation at the optimum.

    Args:
        grid: Of the estimates.
        carrier_frequency: In Hz. If given, the paths move, and each has a Doppler rate.
        doppler_rate_std: Of the Gaussian prior on that rate, in Hz per second. The default
            suits a car that passes its scatterers at some tens of metres.
        max_paths: The most that are fitted.

    Example:
        >>> from torchotfs import EffectiveChannel
        >>> paths, frames = Paths([1, 0.5j], [0, 1e-6], [100, -300]), [(0, 0), (-1, 0), (0, -1)]
        >>> model = PathFit(Grid()).fit(EffectiveChannel(Grid())(paths, frames), frames)
        >>> model.paths.doppler.round().tolist()
        [100.0, -300.0]
    """

    needs_pulse = True

    def __init__(
        self,
        grid: Grid,
        carrier_frequency: float | None = None,
        doppler_rate_std: float = 1e3,
        max_paths: int = 32,
    ) -> None:
        super().__init__()
        checks.instance("grid", grid, Grid)
        if carrier_frequency is not None:
            carrier_frequency = checks.number(
                "carrier_frequency", carrier_frequency, grid.frame_bandwidth
            )
        self.grid, self.carrier_frequency = grid, carrier_frequency
        self.doppler_rate_std = checks.positive("doppler_rate_std", doppler_rate_std)
        self.max_paths = checks.whole("max_paths", max_paths)

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Predict ``targets`` ``[T, 2]`` as ``[..., T, K', L']``. See ``fit`` for the rest."""
        return self.fit(estimates, frames, noise_var).predict(targets)

    @full_precision
    def fit(
        self,
        estimates: Taps,
        frames: checks.Frames,
        noise_var: float | Tensor | None = None,
        start: Paths | None = None,
    ) -> PathModel:
        """Find the paths.

        Args:
            estimates: Of the training frames, ``[..., F, K, L]``.
            frames: Their indices, ``[F, 2]``.
            noise_var: Of the error on each tap, broadcast to ``[..., F]``. Estimated if ``None``.
            start: The paths of an earlier fit, to go on from.
        """
        seen = observe(estimates, frames, noise_var)
        data, pursuit = self._begin(seen)
        geometry = pursuit.geometry
        with torch.no_grad():
            if start is None:
                theta, residual = untangled(pursuit)
            else:
                pursuit.afresh = False
                theta, residual = pursuit.run(_first_guess(geometry, seen, start))
            doubt = uncertainty(pursuit.problem, theta, residual)
        if data.requires_grad or pursuit.learns_noise:
            theta = _attached(pursuit.attached(data, theta), theta)
        return PathModel(seen, geometry, theta, pursuit.noise, doubt)

    def _begin(self, seen: Observations) -> tuple[Tensor, Pursuit]:
        """The estimates in the form that is fitted, and a search in them that has not yet run."""
        window, grid = (seen.delay, seen.doppler), self.grid
        refuse_learning(grid, type(self).__name__)
        geometry = Geometry.around(grid, *window, seen.frames, self.carrier_frequency)
        data, rate_std = geometry.prepared(seen.values), self.doppler_rate_std * grid.duration**2
        with torch.no_grad():
            return data, Pursuit(geometry, data.detach(), seen.noise_var, rate_std, self.max_paths)


def _first_guess(geometry: Geometry, seen: Observations, start: Paths) -> Tensor:
    checks.instance("start", start, Paths, "Paths")
    if checks.broadcast(start=start.batch_shape, estimates=seen.batch_shape) != seen.batch_shape:
        raise ValueError(
            f"start has the batch shape {list(start.batch_shape)}, larger than the estimates'"
        )
    theta = from_paths(geometry, start)
    theta = theta.expand(*seen.batch_shape, -1, -1).reshape(-1, *theta.shape[-2:]).clone()
    theta[..., :2] /= seen.scale[:, None, None]
    return theta


def _attached(problem: Problem, theta: Tensor) -> Tensor:
    """``theta`` with the gradient that keeps it at the optimum while the data moves."""
    point = theta.clone().requires_grad_()
    residual = problem.data - exact_taps(problem.geometry, point)
    (slope,) = torch.autograd.grad(problem.cost(point, residual).sum(), point, create_graph=True)
    free = present(theta).repeat_interleave(theta.shape[-1], -1)
    slope = slope.flatten(1) * free
    # Items do not interact, so one pass gives the same row of every item's Hessian.
    rows = [
        torch.autograd.grad(column.sum(), point, retain_graph=True)[0] for column in slope.unbind(1)
    ]
    hessian = torch.stack(rows, 1).flatten(2) * free[:, None]
    inverse = regular_inverse(hessian + torch.diag_embed((~free).double()))
    return theta - (inverse @ (slope - slope.detach()).unsqueeze(-1)).view_as(theta)
