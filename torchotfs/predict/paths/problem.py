"""The weighted least-squares problem of fitting paths to estimates."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.inference.pursuit import Fit
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import (
    DELAY,
    DOPPLER,
    among_present,
    free_parameters,
    gains,
    in_frames,
    per_frame_product,
    present,
)
from torchotfs.predict.paths.expansion import Expansion
from torchotfs.predict.paths.information import information, score, terms

OVERHANG = 0.5
"""Bins by which a path may lie outside the window.

A whole bin out, the window meets only the pulse's zeros, and noise there passes for a strong path.
"""


@dataclass(frozen=True)
class Problem:
    """Estimates to explain. Parameters are ``[B, P, D]``, and a path with zero gain is absent.

    Attributes:
        data: From ``Geometry.prepared``, ``[B, F, K, L]``.
        frame_weight: Inverse noise variance, ``[B, F]``.
        row_weight: At most 1: less in the delay taps that data leaks into, ``[B, K]``.
        prior: Each parameter costs its square times this, ``[B, 1, D]``.
        expanded: Whether paths are taken as an ``Expansion``, which is faster where they move.
    """

    geometry: Geometry
    data: Tensor
    frame_weight: Tensor
    row_weight: Tensor
    prior: Tensor
    expanded: bool = False

    def __getitem__(self, items: Tensor) -> "Problem":
        names = "data", "frame_weight", "row_weight", "prior"
        return replace(self, **{name: getattr(self, name)[items] for name in names})

    def weighted(self, residual: Tensor) -> Tensor:
        """``residual`` ``[B, F, K, L]`` over its noise variance."""
        weight = self.frame_weight[:, :, None] * self.row_weight[:, None]
        return residual * weight.unsqueeze(-1).to(residual.dtype)

    def model(self, theta: Tensor) -> Tensor:
        """The taps of the paths, in the form of ``data``."""
        if self.expanded:
            return (
                Expansion(self.geometry, theta, self.data.dtype)
                .taps(gains(theta))
                .view_as(self.data)
            )
        phases, t, v = in_frames(self.geometry, theta)
        along_delay, along_doppler = self.geometry.profiles(t, v)
        turned = (phases * gains(theta).unsqueeze(1)).to(self.data.dtype)
        left = turned.unsqueeze(2) * along_delay.mT.to(turned.dtype)
        return per_frame_product(left, along_doppler)

    def fit(self, theta: Tensor, residual: Tensor) -> Fit:
        """The paths that leave ``residual``, with their cost under the present weights."""
        return Fit(theta, residual, self.cost(theta, residual), present(theta).sum(-1))

    def evaluate(self, theta: Tensor) -> Fit:
        """The fit at ``theta``, with its best gains if they come cheaply.

        The gains of close paths swing widely as they move, which no linear step follows.
        """
        if not self.expanded:
            return self.fit(theta, self.data - self.model(theta))
        atoms, gain = Expansion(self.geometry, theta, self.data.dtype), gains(theta)
        residual, there = self.data - atoms.taps(gain).view_as(self.data), present(theta)
        match = (atoms.projections(self.weighted(residual))[:, :, 0] * atoms.phases.conj()).sum(1)
        gram = atoms.gram(self.frame_weight, self.row_weight)
        ridge = self.prior[..., 0] + 1e-13 * gram.diagonal(dim1=1, dim2=2).real
        gram = gram * (there[:, :, None] & there[:, None]) + torch.diag_embed(ridge)
        change = torch.linalg.solve(gram, (match - self.prior[..., 0] * gain) * there)
        theta = torch.cat([torch.view_as_real(gain + change), theta[..., DELAY:]], -1)
        return self.fit(theta, residual - atoms.taps(change).view_as(residual))

    def cost(self, theta: Tensor, residual: Tensor) -> Tensor:
        """Negative log-posterior ``[B]`` in nats, up to a constant."""
        rows = torch.view_as_real(residual).flatten(-2).square().sum(-1).double()
        fit = (rows * self.frame_weight[:, :, None] * self.row_weight[:, None]).sum((1, 2))
        return fit + (self.prior * theta.square()).sum((1, 2))

    def curvature(self, theta: Tensor, vectors: Tensor | None = None) -> Tensor:
        """Half the cost's Gauss–Newton Hessian. Absent paths get an identity."""
        vectors = terms(self.geometry, theta) if vectors is None else vectors
        matrix = information(self.geometry, theta, vectors, self.frame_weight, self.row_weight)
        diagonal = torch.where(
            free_parameters(theta), self.prior.expand_as(theta).mT.flatten(1), 1.0
        )
        return among_present(matrix, theta) + torch.diag_embed(diagonal)

    def linearised(self, theta: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """``curvature``, and half the cost's downhill gradient."""
        phases, projections = self._projections(theta, self.weighted(residual))
        vectors = terms(self.geometry, theta, phases)
        downhill = score(self.geometry, vectors, projections) - (self.prior * theta).mT.flatten(1)
        return self.curvature(theta, vectors), downhill * free_parameters(theta)

    def _projections(self, theta: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' phases, and what their shapes and slopes meet in each frame."""
        if self.expanded:
            atoms = Expansion(self.geometry, theta, weighted.dtype)
            return atoms.phases, atoms.projections(weighted)
        phases, t, v = in_frames(self.geometry, theta)
        d, e = self.geometry.profiles(t, v, slopes=True)
        both = per_frame_product(weighted, torch.cat([e[0], e[1]], -2).mT)
        plain, sloped = both.chunk(2, -1)
        d = d.mT.to(both.dtype)
        return phases, torch.stack([plain * d[0], plain * d[1], sloped * d[0]], 2).sum(3)

    def step(self, fit: Fit, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The paths after a Gauss–Newton step, and the nats ``[B]`` that it should save."""
        theta = fit.theta
        curvature, downhill = self.linearised(theta, fit.residual)
        damping = damping[:, None].repeat(1, downhill.shape[1])
        if self.expanded:
            # The gains are solved for anew after the step, so they follow it freely.
            damping[:, : DELAY * theta.shape[1]] = 0
        step = _solve(curvature, downhill, damping)
        moved = self.inside(theta + step.unflatten(1, (theta.shape[-1], -1)).mT)
        return moved, (step * downhill).sum(-1)

    def significance(self, fit: Fit) -> Tensor:
        """Each path's power over the posterior variance of its gain, ``[B, P]``."""
        variance = gain_variance(regular_inverse(self.curvature(fit.theta)), fit.theta) / 2
        return (power(gains(fit.theta)) / variance).masked_fill(~present(fit.theta), torch.inf)

    def without(self, theta: Tensor, place: Tensor) -> Tensor:
        """The other paths, with gains that make up for the one at ``place`` ``[B]``."""
        fewer = theta.scatter(1, place[:, None, None].expand_as(theta[:, :1]), 0)
        return fewer if self.expanded else with_best_gains(self, fewer)

    def inside(self, theta: Tensor) -> Tensor:
        """``theta`` with its paths held to the window, and within the grid's periods."""
        theta, geometry = theta.clone(), self.geometry
        for column, window, period in (
            (DELAY, geometry.delay, geometry.grid.delay_bins),
            (DOPPLER, geometry.doppler, geometry.grid.doppler_bins),
        ):
            theta[..., column].clamp_(window[0] - OVERHANG, window[-1] + OVERHANG)
            theta[..., column].clamp_(-0.99 * period, 0.99 * period)
        return theta


def gain_variance(covariance: Tensor, theta: Tensor) -> Tensor:
    """Of each complex gain, ``[B, P]``, from the ``covariance`` of all parameters."""
    return covariance.diagonal(dim1=1, dim2=2).unflatten(1, (-1, theta.shape[1]))[:, :DELAY].sum(1)


def with_best_gains(problem: Problem, theta: Tensor) -> Tensor:
    """``theta`` with the gains that fit best while the paths stay where they are."""
    curvature, downhill = problem.linearised(theta, problem.data - problem.model(theta))
    count = DELAY * theta.shape[1]
    step = _solve(curvature[:, :count, :count], downhill[:, :count], downhill.new_zeros(()))
    return torch.cat(
        [theta[..., :DELAY] + step.unflatten(1, (DELAY, -1)).mT, theta[..., DELAY:]], -1
    )


def _solve(curvature: Tensor, downhill: Tensor, damping: Tensor) -> Tensor:
    scale = curvature.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).rsqrt()
    ridge = torch.diag_embed((damping + 1e-13).expand_as(scale))
    unit = curvature * scale[:, :, None] * scale[:, None] + ridge
    return torch.linalg.solve(unit, downhill * scale) * scale
