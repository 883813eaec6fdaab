"""The paper's predictor."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.notices import tell
from torchotfs._support.numerics import full_precision, nonzero, power, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.inference.noise import noise_from_eigenvalues, noise_from_median, noise_from_shifts
from torchotfs.predict.arms import Arms, find_arms
from torchotfs.predict.esprit import steps
from torchotfs.predict.esprit.model import ESPRITModel
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import Observations, observe
from torchotfs.predict.subspace import count_paths

MISFIT_LIMIT = 2.0
"""A fit fails to explain the training frames if it leaves this many times their noise."""

CLEAR_WIN = 0.8
"""A fallback must cut the misfit to this share, since it may have more paths to fit noise with."""

CORE_DB = -40.0
"""The paper's support. By default, the paths are found in these taps."""


class ESPRIT(nn.Module):
    """Fits ``h[n, m] = Σ αⁿ βᵐ A`` by shift invariance (Ubadah and Mohammed).

    The training frames are adjacent frames along time, along frequency, or both, as from
    ``l_shape``. An arm of Q + 1 frames resolves at most Q paths.

    Args:
        fallback: Paths with equal Dopplers or equal delays look like one on one arm, and the
            paper's fit then fails to explain the training frames. In that case take the
            signatures from the arm that sees more paths, and read the other phase off them.
            ``False`` is the paper's method alone.
        support_db: Taps whose mean energy lies below this level, relative to the strongest,
            are predicted as zero. By default the support follows the noise: it holds the taps
            within 40 dB, and all others in which the paths stand out from the noise.

    Example:
        >>> from torchotfs import EffectiveChannel, Grid, Paths, l_shape
        >>> paths = Paths([1, 0.5j], delay=[0, 1e-6], doppler=[100, -300])
        >>> model = ESPRIT().fit(EffectiveChannel(Grid())(paths, l_shape(8)), l_shape(8))
        >>> int(model.num_paths)
        2
    """

    def __init__(self, fallback: bool = True, support_db: float | None = None) -> None:
        super().__init__()
        if not isinstance(fallback, bool):
            raise ValueError(f"fallback must be true or false, got {fallback!r}")
        self.fallback = fallback
        if support_db is not None:
            support_db = checks.number("support_db", support_db, -400, 0)
        self.support_db = support_db

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Predict ``targets`` ``[T, 2]`` as ``[..., T, K, L]``. See ``fit`` for the rest."""
        return self.fit(estimates, frames, noise_var).predict(targets)

    @full_precision
    def fit(
        self, estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None = None
    ) -> ESPRITModel:
        """Estimate the paths' number, rotations and signatures.

        Args:
            estimates: Of the training frames, ``[..., F, K, L]``.
            frames: Their indices, ``[F, 2]``, in any order.
            noise_var: Of the error on each tap, broadcast to ``[..., F]``. Estimated if ``None``.
                It only decides how many paths and taps count, so a prediction has no slope in it.
                All frames count alike, so only its mean matters. It is a hint: the estimates
                correct it where they show their noise.
        """
        seen = calibrated(observe(estimates, frames, noise_var))
        arms = find_arms(seen.frames, "ESPRIT")
        energy = power(seen.values.detach()).mean(1).flatten(1).double()
        support = self._support(energy, arms)
        rows, order, taps = _packed(seen, support)
        noise = _noise(seen, arms, rows.detach(), energy, taps)
        found = self._components(rows, arms, noise, taps)
        signatures = found.signatures.new_zeros(*found.active.shape, support.shape[-1])
        signatures = signatures.scatter(-1, order.expand_as(found.signatures), found.signatures)
        unexplained = (found.misfit(rows, arms) / len(seen.frames) - noise * taps).clamp_min(0)
        if ((found.active.sum(-1) >= taps) & (unexplained > 0.01 * energy.sum(-1))).any():
            tell(
                "few taps",
                "ESPRIT finds at most as many paths as there are taps, or antennas times "
                "subcarriers, and this channel has more; use SpectrumFit or AR",
            )
        found = replace(found, signatures=signatures)
        if self.support_db is None:
            found, support = steps.with_faint_taps(seen.values.flatten(2), arms, found, support)
        unexplained = unexplained + ((energy - noise[:, None]) * ~support).sum(-1).clamp_min(0)
        return ESPRITModel(seen, arms, found, support, noise, unexplained)

    def _support(self, energy: Tensor, arms: Arms) -> Tensor:
        """The taps within ``support_db`` of the strongest, and at least Q + 1 of them."""
        longest = max(len(members) for members in arms.present.values())
        ranked = energy.topk(min(longest, energy.shape[-1])).values
        level_db = CORE_DB if self.support_db is None else self.support_db
        level = torch.minimum(ranked[:, :1] * 10 ** (level_db / 10), ranked[:, -1:])
        return (energy >= level) & (energy > 0)

    def _components(
        self, rows: Tensor, arms: Arms, noise: Tensor, taps: Tensor
    ) -> steps.Components:
        counts = {
            axis: count_paths(rows.detach()[:, members[1:]], noise, taps)
            for axis, members in arms.present.items()
        }
        if len(counts) == 1:
            ((axis, count),) = counts.items()
            return steps.from_one_arm(rows, arms, axis, steps.places(count, _width(count)))

        together = count_paths(rows.detach(), noise, taps) if self.fallback else counts[0]
        width = _width(torch.stack([*counts.values(), together]))
        allowed = MISFIT_LIMIT * noise * taps * rows.shape[1]
        best = _papers_fit(rows, arms, counts[0], width, allowed)
        if not self.fallback:
            return best

        misfit = best.misfit(rows, arms)
        (items,) = (misfit > allowed).nonzero(as_tuple=True)
        if not len(items):
            return best
        rows, misfit, allowed = rows[items], misfit[items], allowed[items]
        own = [
            steps.from_one_arm(rows, arms, axis, steps.places(count[items], width))
            for axis, count in counts.items()
        ]
        # The arm that sees more paths explains more, so the misfit picks it.
        bar = CLEAR_WIN * misfit
        for axis, seen in enumerate(own):
            other = steps.read_across(rows, arms, axis, seen)
            left = other.misfit(rows, arms).masked_fill(other.cancels(rows), torch.inf)
            best, bar = best.replaced(items, other, left < bar), torch.minimum(bar, left)
        other = steps.crossed(rows, arms, own[0], own[1], steps.places(together[items], width))
        left = other.misfit(rows, arms).masked_fill(other.cancels(rows), torch.inf)
        return best.replaced(items, other, (bar > allowed) & (left < CLEAR_WIN * bar))


def _packed(seen: Observations, support: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The supports' taps ``[B, F, N]``, each item's at the front, with their places and number."""
    taps = support.sum(-1)
    order = support.byte().argsort(dim=-1, descending=True, stable=True)
    order = order[:, None, : max(int(taps.max()), 1)]
    rows = (seen.values.flatten(2) * support[:, None]).take_along_dim(order, -1)
    return rows.to(torch.complex128), order, taps


def _papers_fit(
    rows: Tensor, arms: Arms, count: Tensor, width: int, allowed: Tensor
) -> steps.Components:
    """Steps 2 to 4. A ``count`` whose paths cancel and miss by over ``allowed`` is lowered."""
    lengths = [len(members) - 1 for members in arms.members if members is not None]
    count = count.clamp_max(lengths[1])
    active = steps.places(count, width)
    time, frequency = (steps.from_one_arm(rows, arms, axis, active) for axis in range(2))
    found = steps.paired(time, frequency, lengths[0] / sum(lengths))
    # A false rotation that lands on a true one blows up both signatures.
    blown = found.cancels(rows) & (found.misfit(rows, arms) > allowed) & (count > 1)
    (items,) = blown.nonzero(as_tuple=True)
    if not len(items):
        return found
    fewer = _papers_fit(rows[items], arms, count[items] - 1, width, allowed[items])
    return found.replaced(items, fewer, blown[items])


def _width(counts: Tensor) -> int:
    return max(int(counts.max()), 1)


def _noise(seen: Observations, arms: Arms, rows: Tensor, energy: Tensor, taps: Tensor) -> Tensor:
    """One noise variance per item, no less than the rounding error of the input and of the fit."""
    if seen.noise_var is not None:
        noise = seen.noise_var.detach().mean(-1).double()
    else:
        # With as many paths as frames no eigenvalue is noise, but most taps still are.
        quiet = noise_from_median(energy, energy > 0)
        noise = torch.minimum(noise_from_eigenvalues(rows, taps), 2 * quiet)
        arm = max(arms.present.values(), key=len)
        few = taps < len(arm)
        if few.any():
            # Each tap may then be a path of its own, and only shifts along the arm show the noise.
            along = noise_from_shifts(rows[:, arm], taps)
            noise = torch.where(few, torch.minimum(noise, along), noise)
    rounding = max((8 * torch.finfo(seen.scale.dtype).eps) ** 2, 1e-14)
    return torch.maximum(noise, rounding * energy.sum(-1) / nonzero(taps))
