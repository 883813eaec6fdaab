"""What one item's estimates say of its channel's statistics: clusters, each with a spectrum.

At first ``spectra[c, j] = level[c]·shape[j]``: the clusters differ only in their power.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.inference.evidence import fit_variances
from torchotfs.inference.gaussian import strong_directions
from torchotfs.predict.spectrum.clusters import ClusterFit, Search
from torchotfs.predict.spectrum.doppler.shared import shared_spectrum
from torchotfs.predict.spectrum.process.blocks import blocks_of, row_of
from torchotfs.predict.spectrum.whitening import Whitened


class Prior:
    """Clusters with sharp delays, and a first guess of their Doppler spectra.

    The frames at one time fix the delays, finely if they span a wide band. The frames at one
    frequency give the powers, and one spectrum for all.

    Attributes:
        column: The fit of the first clusters to the frames at the corner's time.
        delay: In bins, ``[C]``.
        shared: Each cluster's power, spread over the atoms in the same way, ``[C, J]``.
        blocks: The estimates, as far as such clusters show in them.
    """

    def __init__(self, whitened: Whitened) -> None:
        self.whitened, row = whitened, row_of(whitened)
        frames, data = whitened.frames, whitened.data.detach()
        members = (frames[:, 0] == whitened.corner[0]).nonzero().flatten()
        together = data[:, members].movedim(0, -2).flatten(-2)
        search = Search(whitened.band(members), together, whitened.doppler[:0])
        self.column: ClusterFit = (
            search.run() if len(members) > 1 else search.state(whitened.doppler[:0])
        )

        # A cluster that is faint at the corner, or gone by then, shows only at other times.
        band, series = whitened.corner_band(), row[1].detach().movedim(0, -1)
        later = Search(band, series.flatten(-2)[None], self.column.delay).run()
        self.delay = later.delay if len(later.delay) else whitened.doppler.new_zeros(1)
        taps, atoms = band.atoms(self.delay)[0].real.mT, row[0].grid
        atom_power = float(power(atoms).sum(0).mean()) / len(atoms)
        level = self._levels(taps, series.flatten(-2), atom_power)

        # Under one spectrum, the series along the eigenvectors of delay are independent.
        basis = strong_directions(taps * level @ taps.mT, 1.0).to(series.dtype)
        shape = shared_spectrum(atoms, torch.einsum("kg,kds->sgd", basis, series))
        self.shared = level.unsqueeze(-1) / atom_power * shape
        self.blocks = blocks_of(whitened, row, self.delay, self.shared)

    def _levels(self, taps: Tensor, series: Tensor, atom_power: float) -> Tensor:
        """Each cluster's mean power ``[C]`` in ``series`` ``[K, samples]``."""
        moments = (series @ series.mH).real / series.shape[-1]
        now = power(self.column.amplitudes).sum(-1) / len(self.whitened.data) * atom_power
        now = torch.nn.functional.pad(now, (0, len(self.delay) - len(now)))
        start = now + moments.trace() / (4 * len(now))
        return fit_variances(taps, moments, start, 8).clamp_min(1e-3)
