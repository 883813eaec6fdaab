"""What one item's estimates say of its channel's statistics: clusters, each with a spectrum."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, nonzero, phasor, power
from torchotfs.predict.spectrum.clusters import Search, State
from torchotfs.predict.spectrum.looks import Looks, strong_directions
from torchotfs.predict.spectrum.powers import Spectra, learn_spectra

MOST_SERIES = 7
"""Clusters that get a spectrum of their own. The weaker ones take the shared one."""

ALIKE = 0.4
"""Squared cosine from which the filters of two clusters are taken to pass the same series."""


class Row(NamedTuple):
    """The frames at the corner's frequency, in the temporal dimensions that hold any signal.

    Attributes:
        members: Among the kept frames.
        atoms: ``[D, J]``.
        plain: The same but for a phase each, and real where they can be.
        data: ``[S, K, D]``.
    """

    members: Tensor
    atoms: Tensor
    plain: Tensor
    data: Tensor


class Statistics:
    """Clusters with sharp delays, each of which fades with some Doppler spectrum.

    Attributes:
        delay: In bins, ``[C]``.
        power: ``[C]``.
        shapes: Spectra with a sum of one, ``[G, J]``.
        group: Which of them each cluster has, ``[C]``.
    """

    delay: Tensor
    power: Tensor
    shapes: Tensor
    group: Tensor

    def __init__(self, looks: Looks) -> None:
        self.looks, self.row = looks, _row(looks)


class Prior(Statistics):
    """The statistics that the estimates suggest.

    The frames at one time fix the delays, finely if they span a wide band. The frames at one
    frequency then give each cluster's series, from which its spectrum is learned.

    Attributes:
        column: The fit of the first clusters to the frames at the corner's time.
        spectra: Of the strongest clusters' series.
    """

    def __init__(self, looks: Looks) -> None:
        super().__init__(looks)
        frames, data = looks.frames, looks.data.detach()
        members = (frames[:, 0] == looks.corner[0]).nonzero().flatten()
        together = data[:, members].movedim(0, -2).flatten(-2)
        search = Search(looks.band(members), together, looks.doppler[:0])
        self.column: State = search.run() if len(members) > 1 else search.state(looks.doppler[:0])

        # A cluster that is faint at the corner, or gone by then, shows only at other times.
        band = looks.band(self.row.members[:1])
        band = replace(band, frame_root=torch.ones_like(band.frame_root))
        series = self.row.data.detach().movedim(0, -1)
        later = Search(band, series.flatten(-2)[None], self.column.delay).run()
        self.delay = later.delay if len(later.delay) else looks.doppler.new_zeros(1)
        filters = self._separate(band.atoms(self.delay)[0].real.mT, series.flatten(-2))
        self._learn(filters, series)

    def _separate(self, taps: Tensor, series: Tensor) -> Tensor:
        """Set the powers, and give each cluster's Wiener filter ``[C, K]``, of unit norm."""
        moments = (series @ series.mH).real / series.shape[-1]
        per_look = float(power(self.row.atoms).sum(0).mean()) / len(self.row.atoms)
        now = power(self.column.amplitudes).sum(-1) / len(self.row.data) * per_look
        now = torch.nn.functional.pad(now, (0, len(self.delay) - len(now)))
        level, identity = now + moments.trace() / (4 * len(now)), identity_like(moments)
        for _ in range(8):
            seen = torch.linalg.solve(taps * level @ taps.mT + identity, taps)
            level = level * (moments @ seen * seen).sum(0) / nonzero((seen * taps).sum(0))
        self.power = torch.maximum(level, 0.3 * now).clamp_min(1e-3) / per_look
        return (seen / nonzero(seen.norm(dim=0))).mT

    def _learn(self, filters: Tensor, series: Tensor) -> None:
        order = self.power.argsort(descending=True).tolist()
        alike, leaders = (filters @ filters.mT).square(), order[:1]
        rows = alike.tolist()
        for cluster in order:
            if len(leaders) < MOST_SERIES and all(rows[cluster][x] < ALIKE for x in leaders):
                leaders += [cluster] * (cluster not in leaders)
        own = torch.einsum("gk,kds->gds", filters[leaders].to(series.dtype), series)
        self.spectra: Spectra = learn_spectra(self.row.plain, own)
        shapes = self.spectra.own / nonzero(self.spectra.own.sum(-1, keepdim=True))
        self.shapes = torch.cat([shapes, self.spectra.shared[None]])
        likeness, leader = alike[:, leaders].max(-1)
        self.group = leader.where(likeness >= ALIKE, len(leaders))


def _row(looks: Looks) -> Row:
    members = (looks.frames[:, 1] == looks.corner[1]).nonzero().flatten()
    atoms = looks.atoms(looks.frames[members]) * looks.frame_root[members, None, None]
    data, time = looks.data[:, members], looks.times(looks.frames[members])[0]
    offset, order = (time - time.mean()).sort()
    roots, turn = looks.frame_root[members][order], torch.ones_like(atoms[0, 0])
    if torch.allclose(offset, -offset.flip(0)) and torch.allclose(roots, roots.flip(0)):
        # Sums and differences of mirrored frames make the atoms real.
        turn = phasor(time.mean() * looks.times(looks.corner[None])[1] * looks.doppler)
        atoms, data = _mirrored((atoms * turn.conj())[order], 0).real, _mirrored(data[:, order], 1)
    atoms, data = atoms.flatten(0, 1), data.transpose(1, 2).flatten(2)
    level = power(data.detach()).sum((1, 2)).mean() / power(atoms).sum()
    basis = strong_directions(atoms @ atoms.mH * level)
    plain = basis.mH @ atoms
    return Row(members, plain * turn, plain, data @ basis.conj().to(data.dtype))


def _mirrored(x: Tensor, dim: int) -> Tensor:
    """A unitary map that makes a sequence real if it is its own conjugate mirror image."""
    return (x * (1 + 1j) + x.flip(dim) * (1 - 1j)) / 2
