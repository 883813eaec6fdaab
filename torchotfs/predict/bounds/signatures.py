"""The Cramér–Rao bound of the paper's model, in which every signature is free."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, power
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.predict.esprit.steps import tones
from torchotfs.predict.subspace import padded_gram


@dataclass(frozen=True)
class SignatureBound:
    """Least mean squared errors of unbiased estimates, each real ``[..., P]``.

    Attributes:
        alpha: Of α, which equals that of its phase in radians.
        beta: Of β.
        signatures: Of A, summed over its taps.
    """

    alpha: Tensor
    beta: Tensor
    signatures: Tensor


def regular_inverse(information: Tensor) -> Tensor:
    """The inverse of a Fisher matrix. A direction without information gets a huge variance."""
    size = information.detach().diagonal(dim1=-2, dim2=-1)
    # A parameter that has no effect at all, as of a padding path, stays out of the others' way.
    scale = torch.where(size > 0, size, 1e-200).rsqrt()
    identity = torch.eye(size.shape[-1], dtype=size.dtype, device=size.device)
    outer = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return torch.linalg.inv(information * outer + 1e-14 * identity) * outer


def relative_weights(noise: Tensor) -> tuple[Tensor, Tensor]:
    """The least noise ``[..., 1]`` above zero of frames ``[..., F]``, and that over each one's.

    A frame without noise gets a huge weight. If no frame has any, the level is zero.
    """
    level = noise.masked_fill(noise == 0, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0)
    return level, torch.where(noise == 0, 1e12, level / nonzero(noise))


@full_precision
def signature_bound(
    alpha: Tensor,
    beta: Tensor,
    signatures: Taps,
    frames: checks.Frames,
    noise_var: float | Tensor,
    support: Tensor | None = None,
) -> SignatureBound:
    """The bound on α, β and A in ``h[n, m] = Σ αⁿ βᵐ A``, from estimates in white noise.

    It is differentiable. A path with a zero signature pads, and gets zero. What the frames
    cannot determine, such as β from a time arm, gets infinity.

    Args:
        alpha: Unit-modulus ``[..., P]``.
        beta: The same.
        signatures: A, as taps ``[..., P, K, L]`` of frame (0, 0).
        frames: The training frames ``[F, 2]``, any set of them.
        noise_var: Of the error on each estimated tap, broadcast to ``[..., F]``.
        support: The taps that count, bool ``[..., K, L]``. By default all.
    """
    values = as_taps("signatures", signatures).values
    rotations = {
        "alpha": checks.as_complex("alpha", alpha),
        "beta": checks.as_complex("beta", beta),
    }
    checks.broadcast(signatures=values.shape[:-2], **{k: x.shape for k, x in rotations.items()})
    frames = checks.as_frames("frames", frames, values.device)
    noise = checks.as_variance("noise_var", noise_var, values).double()
    checks.no_spare_axes("noise_var", noise.shape, (*values.shape[:-3], len(frames)))
    noise = noise.expand(checks.broadcast(noise_var=noise.shape, frames=[len(frames)]))
    kept = values.new_ones(values.shape[-2:], dtype=torch.bool) if support is None else support
    rows = (values * kept.unsqueeze(-3)).flatten(-2).to(torch.complex128)
    present = (rows != 0).any(-1)

    angles = torch.stack(
        torch.broadcast_tensors(*(x.angle().double() for x in rotations.values())), -1
    )
    level, weight = relative_weights(noise)
    basis = tones(angles, frames).mT * weight.sqrt().unsqueeze(-2) * present.unsqueeze(-1)
    slopes = torch.cat([1j * basis * column for column in frames.unbind(-1)], -2)
    inverse = torch.linalg.inv(padded_gram(basis, present))
    # What of each slope the signatures can absorb tells nothing of the phase.
    absorbed = slopes @ basis.mH @ inverse
    free = slopes - absorbed @ basis
    overlap = (rows @ rows.mH).tile(2, 2)
    covariance = regular_inverse(2 * (free @ free.mH * overlap).real)
    coupling = (absorbed * ((covariance * overlap) @ absorbed.conj())).sum(-2).real
    spread = inverse.diagonal(dim1=-2, dim2=-1).real * kept.sum((-2, -1)).unsqueeze(-1) + coupling

    blind = power(free.detach()).sum(-1) <= 1e-20 * power(slopes.detach()).sum(-1)
    phases = (covariance.diagonal(dim1=-2, dim2=-1) * level).masked_fill(blind, torch.inf)
    parts = (*phases.chunk(2, -1), spread * level)
    return SignatureBound(*(part.where(present, 0).to(values.dtype.to_real()) for part in parts))
