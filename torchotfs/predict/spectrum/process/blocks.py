"""The estimates in blocks where delay and Doppler part, each in few dimensions.

In frames that share their frequency, or their time, ``data = delay·X·atomsᵀ + noise``. X holds the
amplitude of each cluster at each Doppler.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.inference.gaussian import strong_directions
from torchotfs.predict.spectrum.whitening import Whitened


class View(NamedTuple):
    """The few dimensions D in which some frames show Doppler.

    Attributes:
        frames: ``[F, 2]``.
        mix: From their Doppler taps, ``[D, F·L']``. It keeps the noise white.
        grid: The atoms ``[D, J]`` of the Doppler grid. Real ones are four times as cheap.
    """

    frames: Tensor
    mix: Tensor
    grid: Tensor

    @classmethod
    def of(cls, whitened: Whitened, frames: Tensor, weights: Tensor) -> "View":
        """Of all Doppler taps, in ``frames`` mixed by ``weights`` ``[F, F]``."""
        atoms = whitened.atoms(frames, whitened.doppler)
        mix = torch.kron(weights.to(atoms.dtype), atoms.new_ones(atoms.shape[1]).diag())
        return cls(frames, mix, (weights.to(atoms.dtype) @ atoms.flatten(1)).view(len(mix), -1))

    def atoms(self, whitened: Whitened, doppler: Tensor) -> Tensor:
        """What each of ``doppler`` looks like, ``[D, J]``. It begins with the grid."""
        others = doppler[self.grid.shape[1] :]
        if not len(others):
            return self.grid
        atoms = self.mix @ whitened.atoms(self.frames, others).flatten(0, 1)
        return torch.cat([self.grid, atoms if self.grid.is_complex() else atoms.real], 1)

    def narrowed(self, data: Tensor, spectrum: Tensor) -> tuple["View", Tensor]:
        """Itself and its ``data`` ``[..., D]``, where ``spectrum`` ``[J]`` passes the noise."""
        basis = strong_directions(self.grid * spectrum @ self.grid.mH)
        grid, basis = basis.mH @ self.grid, basis.to(data.dtype)
        return View(self.frames, basis.mH @ self.mix, grid), data @ basis.conj()


class FrameSet(NamedTuple):
    """Frames that share their frequency or their time.

    Attributes:
        view: Gives the atoms.
        delay: ``[r, C]``.
        data: With white noise of unit variance, ``[S, r, D]``.
    """

    view: View
    delay: Tensor
    data: Tensor


def row_of(whitened: Whitened) -> tuple[View, Tensor]:
    """The frames at the corner's frequency, and their data ``[S, K, D]``."""
    members = whitened.row[whitened.frames[whitened.row, 0].argsort()]
    frames, roots, data = (
        whitened.frames[members],
        whitened.frame_root[members],
        whitened.data[:, members],
    )
    offset = frames[:, 0] - frames[:, 0].double().mean()
    if torch.allclose(offset, -offset.flip(0)) and torch.allclose(roots, roots.flip(0)):
        view, data = View.of(whitened, frames, _mirrored(roots.diag(), 0)), _mirrored(data, 1)
        view = view._replace(grid=view.grid.real.contiguous())
    else:
        view = View.of(whitened, frames, roots.diag())
    level = power(data.detach()).sum() / len(data) / power(view.grid).sum()
    return view.narrowed(data.transpose(1, 2).flatten(2), level)


def blocks_of(
    whitened: Whitened, row: tuple[View, Tensor], delay: Tensor, spectra: Tensor
) -> list[FrameSet]:
    """The row, then the other frames in sets that share their time.

    Each keeps the dimensions in which clusters at ``delay`` with ``spectra`` ``[C, J]`` show.
    """

    def block(view: View, data: Tensor, taps: Tensor) -> FrameSet:
        root = (spectra @ power(view.grid).sum(0)).sqrt()
        mix = strong_directions((taps * root).mH @ (taps * root), 0.3)
        basis = torch.linalg.qr(taps * root @ mix).Q
        data = basis.mH.to(data.dtype) @ data
        view, data = view.narrowed(data, power(taps).sum(0) @ spectra)
        return FrameSet(view, basis.mH @ taps, data)

    blocks = [block(*row, whitened.corner_band().atoms(delay)[0].real.mT)]
    time, stretch = whitened.times(whitened.frames)
    time, others = time * stretch, whitened.frames[:, 1] != whitened.corner[1]
    for moment in time[others].unique():
        members = (others & (time == moment)).nonzero().flatten()
        view = View.of(whitened, whitened.frames[members[:1]], time.new_ones(1, 1))
        taps = whitened.band(members).atoms(delay)[0].mT
        blocks.append(block(view, whitened.data[:, members].flatten(1, 2), taps))
    return blocks


def _mirrored(x: Tensor, dim: int) -> Tensor:
    """A unitary map that makes a sequence real if it is its own conjugate mirror image."""
    return (x * (1 + 1j) + x.flip(dim) * (1 - 1j)) / 2
