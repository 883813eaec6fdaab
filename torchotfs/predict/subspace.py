"""The linear algebra of ESPRIT on one arm. Matrices have a row per frame, a column per tap."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, power

PIVOT_MARGIN = 10.0
"""Standard deviations by which a pivot must exceed what noise alone would leave there.

A missed weak path costs its own energy. A false one can land on a true path's rotation, and
then blows up both signatures. From 8 to 15 the error hardly changes.
"""


def count_paths(rows: Tensor, noise_var: Tensor, taps: Tensor) -> Tensor:
    """Step 1: the dominant diagonal entries of a QR factorisation with column pivoting.

    An entry is dominant if it exceeds the noise that is left there: the frame's own, and that
    of the frames which were subtracted from it. Torch has no pivoted QR, so this is its twin,
    the pivoted Cholesky factorisation of the Gram matrix.
    """
    gram, batch = rows @ rows.mH, indices(range(len(rows)), rows.device)
    mixing = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device).expand_as(gram)
    count, going = torch.zeros_like(batch), torch.ones_like(batch, dtype=torch.bool)
    for step in range(rows.shape[1]):
        diagonal, pivot = gram.diagonal(dim1=-2, dim2=-1).real.max(-1)
        free = (taps - step).clamp_min(1)
        # A frame that was a pivot before has nothing left but rounding, which may be the largest.
        mixed = power(mixing[batch, pivot]).sum(-1).clamp_min(1)
        noise = noise_var * mixed * (free + PIVOT_MARGIN * free.sqrt())
        going = going & (diagonal > noise) & (taps > step)
        if not going.any():
            break
        count = count + going
        share = (gram[batch, :, pivot] * (going / nonzero(diagonal))[:, None]).unsqueeze(-1)
        gram = gram - share * gram[batch, pivot].unsqueeze(-2)
        mixing = mixing - share * mixing[batch, pivot].unsqueeze(-2)
    return count


def rotations(rows: Tensor, active: Tensor) -> Tensor:
    """Steps 2 and 3: the phase in radians ``[B, P]`` that each path gains from row to row.

    Args:
        rows: The arm, ``[B, Q + 1, N]``.
        active: Which of the P places hold a path. The first ones do.
    """
    before, after = rows[:, :-1], rows[:, 1:]
    basis = _signal_subspace(before @ before.mH + after @ after.mH, active)
    first, second = basis.mH @ before, basis.mH @ after
    # Places without a path get the eigenvalue zero, and so sort last.
    shift = torch.linalg.solve(padded_gram(first, active), first @ second.mH)
    values = torch.linalg.eigvals(shift)
    values = values.gather(-1, values.detach().abs().argsort(dim=-1, descending=True, stable=True))
    return -torch.where(active & (values != 0), values, 1).angle()


def _signal_subspace(gram: Tensor, active: Tensor) -> Tensor:
    """The leading eigenvectors ``[B, Q, P]``, scaled to whiten, and zero where not ``active``."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram.detach()))
    spare = max(active.shape[-1] - gram.shape[-1], 0)
    kept = torch.nn.functional.pad(active, (0, gram.shape[-1] - active.shape[-1]))
    floor = torch.finfo(values.dtype).eps * nonzero(values[:, :1])
    if gram.requires_grad:
        # Only a turn out of the subspace changes the result. Leaving out the turns within it
        # keeps the gradient finite where eigenvalues repeat.
        gap = torch.maximum(values[:, None, :] - values[:, :, None], floor[..., None])
        turn = vectors.mH @ (gram - gram.detach()) @ vectors / gap
        vectors = vectors + vectors @ (turn * (~kept[:, :, None] & kept[:, None, :]))
    whitened = vectors * (kept * torch.maximum(values, floor).rsqrt())[:, None, :]
    return torch.nn.functional.pad(whitened, (0, spare))[..., : active.shape[-1]]


def padded_gram(rows: Tensor, active: Tensor) -> Tensor:
    """``rows·rowsᴴ``, kept invertible where rows are zero or repeat."""
    gram = rows @ rows.mH
    size = gram.detach().diagonal(dim1=-2, dim2=-1).real
    ridge = 4 * torch.finfo(size.dtype).eps * size + (~active | (size == 0))
    return gram + torch.diag_embed(ridge)


def least_squares(tones: Tensor, rows: Tensor, active: Tensor) -> Tensor:
    """The ``[B, P, N]`` that best gives ``rows`` ``[B, F, N]`` from ``tones`` ``[B, F, P]``."""
    tones = tones * active[:, None, :]
    # QR keeps the precision that paths with near-equal tones need. The rows below the tones
    # pin the unused places to zero, and keep equal tones from making it singular.
    ridge = torch.where(active, 1e-9 * nonzero(power(tones.detach()).sum(-2).sqrt()), 1.0)
    q, r = torch.linalg.qr(torch.cat([tones, torch.diag_embed(ridge).to(tones.dtype)], -2))
    return torch.linalg.solve_triangular(r, q[:, : tones.shape[1]].mH, upper=True) @ rows
