import pytest
import torch

from tests.helpers import randn
from torchotfs.inference.pursuit import Fit, prune, pursue, refine

TIME, PRICE = torch.arange(-32, 32).double(), 15.0
PLACES = torch.linspace(-3, 3, 200).double()


class Tones:
    """Complex tones in unit noise. A row of ``theta`` is an angular frequency, or zero to pad."""

    def __init__(self, data):
        self.data = data

    def __getitem__(self, items):
        return Tones(self.data[items])

    def solved(self, theta):
        atoms = torch.exp(1j * TIME[:, None] * theta.mT) * (theta.mT != 0)
        return atoms, torch.linalg.pinv(atoms) @ self.data[..., None]

    def evaluate(self, theta):
        atoms, gains = self.solved(theta)
        residual = self.data - (atoms @ gains)[..., 0]
        return Fit(theta, residual, residual.abs().square().sum(-1), (theta != 0).sum((1, 2)))

    def step(self, fit, damping):
        atoms, gains = self.solved(fit.theta)
        slopes = 1j * TIME[:, None] * atoms * gains.mT
        downhill = (slopes.mH @ fit.residual[..., None]).real
        step = (
            torch.linalg.pinv((slopes.mH @ slopes).real) @ downhill / (1 + damping.view(-1, 1, 1))
        )
        return fit.theta + step * (fit.theta != 0), (step * downhill).sum((1, 2))

    def significance(self, fit):
        energy = len(TIME) * self.solved(fit.theta)[1].abs().square()
        return energy.masked_fill(fit.theta == 0, torch.inf)[..., 0]

    def without(self, theta, place):
        return theta.scatter(1, place.view(-1, 1, 1), 0)


def tones(*items):
    waves = [sum((10 * torch.exp(1j * w * TIME) for w in item), 0 * TIME) for item in items]
    return Tones(torch.stack([x + 0j for x in waves]) + randn(len(items), len(TIME)))


def found(fit):
    return [sorted(w for w in row if w) for row in fit.theta[..., 0].tolist()]


@pytest.mark.parametrize(("most", "sizes"), [(8, [3, 0, 1]), (2, [2, 0, 1])])
def test_each_item_gets_as_many_components_as_it_has_up_to_the_limit(most, sizes):
    problem = tones([-1.234, 0.3, 2.017], [], [0.777])

    def propose(items, fit):
        height = (fit.residual @ torch.exp(-1j * TIME[:, None] * PLACES)).abs()
        return fit, PLACES[height.argmax(-1)].view(-1, 1, 1), torch.ones_like(items).bool()

    def settle(items, theta):
        return refine(problem[items], theta, 0.01, 10)

    fit = pursue(problem.evaluate(TIME.new_zeros(3, 1, 1)), propose, settle, PRICE, most)
    assert fit.size.tolist() == sizes
    # The Cramér–Rao deviation is √(6 / (100 · 64³)) = 5e-4, and the grid's spacing 0.03.
    assert found(fit)[2] == pytest.approx([0.777], abs=2e-3)


def test_pruning_drops_the_components_that_explain_only_noise():
    problem = tones([0.5], [0.5, -1.0, 2.0])
    start = problem.evaluate(TIME.new_tensor([0.5, -1, 2]).expand(2, 3)[..., None])
    assert found(prune(problem, start, PRICE, 3)) == [[0.5], [-1, 0.5, 2]]
