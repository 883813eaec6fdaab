import pytest
import torch

import torchotfs as zak
from tests.helpers import noisy, randn, veh_a
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.process.covariance import Covariance
from torchotfs.predict.spectrum.whitening import Whitened

GRID, WINDOW = zak.Grid(), (range(-2, 11), range(-3, 4))


@pytest.mark.parametrize(
    "frames",
    [zak.l_shape(4, 3), zak.l_shape(5, 0), [(0, 0), (-1, 0), (-4, 0), (0, -1), (-1, -1), (-1, -2)]],
    ids=["mirrored row", "row alone", "uneven row and two times"],
)
def test_the_factor_in_parts_gives_what_the_dense_covariance_does(frames):
    frames = torch.as_tensor(frames)
    taps = zak.EffectiveChannel(GRID, *WINDOW)(veh_a(2, 300, seed=0, rays=20), frames)
    geometry = Geometry.around(GRID, *WINDOW, frames, None)
    values = geometry.prepared(noisy(taps, 1e-3).values.to(torch.complex128))
    prior = Prior(Whitened(geometry, values, None))
    spectra = prior.shared * randn(*prior.shared.shape, dtype=torch.float64).exp()
    fast = Covariance(prior.blocks, [block.view.grid for block in prior.blocks], spectra)

    pairs = [(block.delay.contiguous(), block.view.grid.contiguous()) for block in prior.blocks]
    atoms = torch.cat([torch.kron(delay + 0j, doppler + 0j) for delay, doppler in pairs])
    data = torch.cat([block.data.flatten(1) for block in prior.blocks], 1).mT
    dense = atoms * spectra.flatten() @ atoms.mH + torch.eye(len(atoms))
    through = torch.linalg.solve(dense, atoms)
    likelihood = -(data.mH @ torch.linalg.solve(dense, data)).trace() - 2 * dense.logdet()
    assert fast.likelihood == pytest.approx(likelihood.real.item(), rel=1e-9)
    torch.testing.assert_close(fast.matches().flatten(1), (through.mH @ data).mT)
    torch.testing.assert_close(fast.expected.flatten(), (atoms.conj() * through).real.sum(0))
