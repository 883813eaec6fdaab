"""Train your own predictor

How is a predictor of your own trained, and does it beat a baseline on channels that it never saw?
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchotfs as zak

# %%
# A predictor is a module that maps the taps of the training frames, `[..., F, K, L]`, to those of
# the targets, `[..., T, K, L]`. This one learns a linear filter over the last eight frames for each
# distance ahead. It starts as `Hold`, which repeats the last frame.
grid, frames, targets = zak.Grid(), [(n, 0) for n in range(-7, 1)], [(n, 0) for n in range(1, 6)]


class Filter(nn.Module):
    def __init__(self, past: int = 8, reach: int = 5) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.eye(past)[-1].repeat(reach, 1))

    def forward(
        self, estimates: zak.Taps, frames: Tensor, targets: Tensor, noise_var: Tensor | None = None
    ) -> zak.Taps:
        in_order = estimates.values[..., torch.as_tensor(frames)[:, 0].argsort(), :, :]
        weight = self.weight[torch.as_tensor(targets)[:, 0] - 1].to(in_order.dtype)
        return estimates.with_values(torch.einsum("tf,...fkl->...tkl", weight, in_order))


# %%
# The inputs are estimates from noisy pilots, on channels whose taps fade. The true taps serve only
# in the loss. Here they are cut to the pilot's window.
def examples(count: int, seed: int) -> tuple[zak.Taps, Tensor]:
    paths = zak.VEH_A.draw(count, max_doppler=100.0, rays=20, seed=seed)
    link = zak.Link(zak.PointPilot(grid, max_doppler=100.0), tpnr_db=18)
    seen = link.sound(paths, frames, seed=seed + 1).taps
    return seen, zak.EffectiveChannel(grid, seen.delay, seen.doppler)(paths, targets).values


def nmse_db(predictor: nn.Module, seen: zak.Taps, truth: Tensor) -> Tensor:
    error = predictor(seen, frames, targets).on(seen.delay, seen.doppler).values - truth
    return 10 * (error.abs().square().sum((0, 2, 3)) / truth.abs().square().sum((0, 2, 3))).log10()


# %%
# Training is an ordinary PyTorch loop. The test set has other seeds.
mine, training, test, losses = Filter(), examples(32, seed=0), examples(32, seed=10), []
optimizer = torch.optim.Adam(mine.parameters(), lr=0.1)
for _ in range(150):
    optimizer.zero_grad()
    loss = nmse_db(mine, *training).mean()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

with torch.no_grad():
    errors = {type(p).__name__: nmse_db(p, *test) for p in (zak.Hold(), zak.AR(), mine)}

# %%
# The filter has learned this one Doppler spread, while `AR` must fit each channel from its eight
# frames. To train on a mix of channels or on your files, with checkpoints and several processes,
# name the class in a recipe: see [A predictor](../extending.md#a-predictor) and
# [Training](../training.md).
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(losses, color="C2")
left.set(title="(a) Training", xlabel="Step", ylabel="Mean NMSE (dB)")
for (name, values), marker in zip(errors.items(), "os^", strict=True):
    right.plot(range(1, 6), values, marker=marker, label=name)
right.set(title="(b) 32 new channels", xlabel="Frames ahead", ylabel="NMSE (dB)")
right.set_xticks(range(1, 6))
right.legend()
figure.savefig("own_predictor.png")
