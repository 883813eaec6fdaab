"""Your own receiver

How does an equaliser of your own compare with the built-in one, on the same frames?
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchotfs as zak

# %%
# An equaliser gets frames without their pilot, the believed taps, the noise variance, and the delay
# bins that carry no data. It returns unbiased symbols and their error variance. This one is the
# matched filter, written with the dense matrix of `y = Hx`. That is cheap on a small grid.
grid = zak.Grid(delay_bins=16, doppler_bins=16, doppler_period=60e3)


def matched(y: Tensor, taps: zak.Taps, noise_var: Tensor, guard: range) -> tuple[Tensor, Tensor]:
    h = taps.matrix(grid)
    energy = taps.energy()[..., None, None]
    x = (h.mH @ y.flatten(-2).unsqueeze(-1)).view(y.shape) / energy
    # What one symbol leaks into all the others counts as noise.
    leak = (h.mH @ h[..., :1]).abs().square().sum(-2, keepdim=True) / energy**2 - 1
    return x, leak.clamp_min(0) + noise_var / energy


# %%
# A `Link` takes it as an argument, as it does an `estimator` or a layout. With the same seed, each
# link meets the same noise.
trials, frame, qpsk = 48, [(0, 0)], zak.QAM(2)
layout = zak.PointPilot(grid, max_delay=2e-6, max_doppler=1e3)
paths = zak.VEH_A.stretched(2e-6).draw(trials, max_doppler=1e3, seed=0)
generator = torch.Generator().manual_seed(1)
bits = torch.randint(2, (trials, 1, 2 * layout.num_symbols), generator=generator)

levels, equalisers = [0, 5, 10, 15, 20], {"Matched filter": matched, "LMMSE": zak.LMMSE(grid)}
ber = {name: [] for name in equalisers}
for name, equaliser in equalisers.items():
    for tpnr_db in levels:
        link = zak.Link(layout, tpnr_db, equaliser=equaliser)
        llrs = qpsk.llrs(*link.equalise(link.send(paths, frame, qpsk.map(bits), seed=2)))
        ber[name].append(((llrs > 0) != bits).float().mean().item())

# %%
# The matched filter leaves the symbols' interference in place, so its errors level off.
# [Bringing your own part](../extending.md) shows the other parts, and how a recipe measures yours
# beside ours, with intervals.
figure, axis = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for (name, rates), style in zip(ber.items(), ["o-", "s--"], strict=True):
    axis.semilogy(levels, rates, style, label=name)
axis.set(xlabel="TPNR (dB)", ylabel="Bit error rate, uncoded QPSK", xticks=levels)
axis.legend()
figure.savefig("own_receiver.png")
