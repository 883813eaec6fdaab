"""Learn a pulse and a constellation

What does gradient descent through the whole link choose for the transmitter?
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn

import torchotfs as zak

# %%
# We learn the pulse's two roll-offs and 16 points, starting from 0.5 and from 16-QAM. Each point
# keeps its four bits.
labels = torch.arange(16)[:, None] >> torch.arange(4) & 1
qam = zak.QAM(4).map(labels).squeeze(-1)
coordinates = nn.Parameter(torch.view_as_real(qam).clone())
rolloff_logits = nn.Parameter(torch.zeros(2))


def constellation() -> Tensor:
    points = torch.view_as_complex(coordinates)
    return points / points.abs().square().mean().sqrt()


# %%
# The goal is the information that a decoder could draw from the bits' likelihoods, per second and
# Hz. A wide roll-off costs time and bandwidth. A narrow one has long tails, which the pilot's
# window misses. Gradients pass through channel, estimator and equaliser.
def efficiency(trials: int, seed: int) -> Tensor:
    grid = zak.Grid(24, 16, 60e3, pulse=zak.RRC(*rolloff_logits.sigmoid()))
    link = zak.Link(zak.PointPilot(grid, max_doppler=1e3, pdr_db=-5), tpnr_db=14)
    paths, points = zak.VEH_A.draw(trials, max_doppler=1e3, seed=seed), constellation()
    generator = torch.Generator().manual_seed(seed)
    sent = torch.randint(16, (trials, 1, link.num_symbols), generator=generator)
    y = link.send(paths, [(0, 0)], points[sent], generator=generator)
    symbols, error_var = link.equalise(y)

    chance = (-(symbols[..., None] - points).abs().square() / error_var[..., None]).softmax(-1)
    ones = chance @ labels.float()
    right = torch.where(labels[sent] == 1, ones, 1 - ones).clamp_min(1e-6)
    return (1 + right.log2()).sum(-1).mean() * link.num_symbols / grid.frame_area


# %%
# Each step draws new channels. The test before and after uses 32 others.
groups = [{"params": [rolloff_logits], "lr": 0.2}, {"params": [coordinates], "lr": 0.01}]
optimizer, rolloffs = torch.optim.Adam(groups, betas=(0.8, 0.95)), []
before = efficiency(32, seed=0).item()
for step in range(1, 31):
    rolloffs.append(rolloff_logits.sigmoid().tolist())
    optimizer.zero_grad()
    (-efficiency(8, seed=step)).backward()
    optimizer.step()
after = efficiency(32, seed=0).item()
print(f"{before:.2f} bit/s/Hz before, {after:.2f} after")

# %%
# The gain comes from the roll-offs, and the points hardly move. Neighbouring frames are left out
# here, and so is any spectral mask: both would speak for a wider roll-off.
# `torchotfs evaluate applications/design` learns a constellation with the pilot's power, and tests
# it with the real decoder: see [Applications](../applications.md).
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.plot(rolloffs, label=["In delay", "In Doppler"])
left.set(title=f"(a) From {before:.2f} to {after:.2f} bit/s/Hz", xlabel="Step", ylabel="Roll-off")
left.legend()
learned = constellation().detach()
right.plot(qam.real, qam.imag, "o", fillstyle="none", markersize=9, label="16-QAM")
right.plot(learned.real, learned.imag, "s", markersize=4, label="Learned")
right.set(title="(b) Points", xlabel="In-phase", ylabel="Quadrature", aspect="equal")
right.legend(loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig("learn_the_link.png")
