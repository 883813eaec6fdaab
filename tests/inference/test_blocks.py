import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.blocks import Block, Covariance


@pytest.mark.parametrize("first", [torch.float64, torch.complex128])
@pytest.mark.parametrize("count", [1, 3])
def test_the_factor_in_parts_gives_what_the_dense_covariance_does(first, count):
    blocks = [Block(randn(3, 4).real, randn(5, 7, dtype=first), randn(2, 3, 5, seed=1))]
    for i in range(2, count + 1):
        blocks.append(Block(randn(i, 4, seed=i), randn(2, 7, seed=i + 3), randn(2, i, 2, seed=9)))
    variances = randn(4, 7, seed=7).abs()
    fast = Covariance(blocks, variances)

    atoms = torch.cat([torch.kron(block.left + 0j, block.right + 0j) for block in blocks])
    data = torch.cat([block.data.flatten(1) for block in blocks], 1).mT
    dense = atoms * variances.flatten() @ atoms.mH + torch.eye(len(atoms))
    through = torch.linalg.solve(dense, atoms)
    evidence = -(data.mH @ torch.linalg.solve(dense, data)).trace() - 2 * dense.logdet()
    assert fast.evidence == pytest.approx(evidence.real.item(), rel=1e-9)
    torch.testing.assert_close(fast.mean.flatten(1), (through.mH @ data).mT * variances.flatten())
    found, expected = (x.flatten() for x in fast.scores)
    torch.testing.assert_close(found, (through.mH @ data).abs().square().mean(1))
    torch.testing.assert_close(expected, (atoms.conj() * through).real.sum(0))

    left, right = randn(2, 4, seed=11), randn(3, 7, seed=12)
    cross = atoms * variances.flatten() @ torch.kron(left, right).mH
    explained = (cross.mH @ torch.linalg.solve(dense, cross)).trace().real
    torch.testing.assert_close(fast.explained(left, right), explained)
