"""Ways to get each path's two rotations and its signature from the arms of an L."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import cheapest_assignment, indices, nonzero, power
from torchotfs.predict.arms import Arms
from torchotfs.predict.subspace import least_squares, padded_gram, rotations

CANCELLING = 4.0
"""Paths with this many times the frames' mean energy are taken to cancel each other."""

STANDS_OUT = 3.0
"""A faint tap joins the support if its fit holds this many times the noise that it brings."""


@dataclass(frozen=True)
class Components:
    """Paths as ESPRIT knows them.

    Attributes:
        angles: Of α and β, ``[B, P, 2]``.
        signatures: A at the corner frame, ``[B, P, N]``, zero where not ``active``.
        active: Which places hold a path, ``[B, P]``.
        joint: Whether ``[B, 2]`` α and β rest on both arms, not on their own alone. If either
            does, so do the signatures.
    """

    angles: Tensor
    signatures: Tensor
    active: Tensor
    joint: Tensor

    def misfit(self, rows: Tensor, arms: Arms) -> Tensor:
        """Energy ``[B]`` of the training ``rows`` that the paths leave unexplained."""
        fitted = tones(self.angles.detach(), arms.offsets) @ self.signatures.detach()
        return power(rows.detach() - fitted).sum((-2, -1))

    def cancels(self, rows: Tensor) -> Tensor:
        """Whether ``[B]`` the paths are far stronger than the frames that they add up to.

        Such a fit holds on the arms, and nowhere else.
        """
        return power(self.signatures).sum((-2, -1)) > CANCELLING * power(rows).sum(-1).mean(-1)

    def replaced(self, items: Tensor, other: "Components", where: Tensor) -> "Components":
        """These, with ``other`` standing in for those of the ``items`` that ``where`` marks."""
        return Components(
            *(
                getattr(self, part.name).index_put([items[where]], getattr(other, part.name)[where])
                for part in fields(self)
            )
        )


def tones(angles: Tensor, offsets: Tensor) -> Tensor:
    """``αⁿβᵐ`` ``[..., F, P]`` for ``angles`` ``[..., P, 2]`` and ``offsets`` ``[F, 2]``."""
    phase = offsets.to(angles.dtype) @ angles.mT
    return torch.complex(phase.cos(), phase.sin())


def places(count: Tensor, width: int) -> Tensor:
    """The mask ``[B, width]`` with the first ``count`` places set."""
    return indices(range(width), count.device) < count[:, None]


def from_one_arm(rows: Tensor, arms: Arms, axis: int, active: Tensor) -> Components:
    """Step 2 or 3, and one half of step 4. The other axis's angle is left at zero."""
    members = arms.present[axis]
    angle = rotations(rows[:, members], active)
    angles = torch.stack([angle, torch.zeros_like(angle)][:: 1 - 2 * axis], -1)
    newest = members[1:]
    signatures = least_squares(tones(angles, arms.offsets[newest]), rows[:, newest], active)
    return Components(angles, signatures, active, active.new_zeros(len(active), 2))


def paired(time: Components, frequency: Components, time_share: float) -> Components:
    """The rest of step 4: match the two arms' signatures, and average them."""
    # The signatures' own energies add up alike in every pairing, so only the overlap counts.
    overlap = (time.signatures.detach() @ frequency.signatures.detach().mH).real
    mixed = time.active[:, :, None] != frequency.active[:, None, :]
    index = cheapest_assignment((-overlap).masked_fill(mixed, torch.inf)).unsqueeze(-1)
    other = frequency.signatures.take_along_dim(index, 1)
    angles = time.angles + frequency.angles.take_along_dim(index, 1)
    return replace(time, angles=angles, signatures=torch.lerp(other, time.signatures, time_share))


def read_across(rows: Tensor, arms: Arms, axis: int, seen: Components) -> Components:
    """Keep the signatures ``seen`` on arm ``axis``, and read their phase along the other arm."""
    members = arms.present[1 - axis]
    series = least_squares(seen.signatures.mT, rows[:, members].mT, seen.active)
    angle = _angle((series[..., 1:] * series[..., :-1].conj()).sum(-1))
    # Adjacent frames give the slope without ambiguity, and a line through all makes it fine.
    step = indices(range(len(members)), rows.device, angle.dtype) - (len(members) - 1) / 2
    level = series * torch.exp(-1j * angle[..., None] * step)
    rest = _angle(level * level.sum(-1, keepdim=True).conj())
    angle = angle + (rest * step).sum(-1) / step.square().sum()
    angles = torch.stack([seen.angles[..., axis], angle][:: 1 - 2 * axis], -1)
    return _with_signatures(rows, arms, angles, seen.active, [axis != 0, axis != 1])


def crossed(
    rows: Tensor, arms: Arms, time: Components, frequency: Components, active: Tensor
) -> Components:
    """For paths that neither arm tells apart: one for each (α, β) whose signatures overlap most."""
    overlap = power(time.signatures.detach() @ frequency.signatures.detach().mH).flatten(1)
    strength, best = overlap.topk(active.shape[-1])
    first, second = best // active.shape[-1], best % active.shape[-1]
    angles = time.angles.take_along_dim(first[..., None], 1)
    angles = angles + frequency.angles.take_along_dim(second[..., None], 1)
    return _with_signatures(rows, arms, angles, active & (strength > 0), [True, True])


def with_faint_taps(
    values: Tensor, arms: Arms, found: Components, support: Tensor
) -> tuple[Components, Tensor]:
    """Extend the signatures and ``support`` to each tap of ``values`` where the paths stand out.

    A tap is judged against what the paths leave in it, so leaking data does not pass.
    """
    (some,) = (~support).any(0).nonzero(as_tuple=True)
    rows, waves = values[..., some].to(torch.complex128), tones(found.angles, arms.offsets)
    signatures = least_squares(waves, rows, found.active)
    fitted = waves.detach() @ signatures.detach()
    count = found.active.sum(-1, keepdim=True)
    noise = power(rows.detach() - fitted).sum(1) / (rows.shape[1] - count).clamp_min(1)
    # Paths with near-equal tones amplify the noise, which shows only away from the arms.
    inverse = torch.linalg.inv(
        padded_gram(waves.detach().mT * found.active[..., None], found.active)
    )
    blur = (inverse.diagonal(dim1=-2, dim2=-1).real * found.active).sum(-1, keepdim=True)
    clear = power(fitted).sum(1) > STANDS_OUT * noise * blur * rows.shape[1]
    clear = clear & ~support[:, some]
    signatures = found.signatures.index_add(-1, some, signatures * clear[:, None])
    return replace(found, signatures=signatures), support.index_copy(
        -1, some, support[:, some] | clear
    )


def _with_signatures(
    rows: Tensor, arms: Arms, angles: Tensor, active: Tensor, joint: list[bool]
) -> Components:
    signatures = least_squares(tones(angles, arms.offsets), rows, active)
    return Components(angles, signatures, active, active.new_tensor(joint).expand(len(active), 2))


def _angle(x: Tensor) -> Tensor:
    """The angle, with a finite gradient at zero."""
    return nonzero(x).angle()
