"""Predict and decode

Can a frame 60 ms and 216 MHz from the last pilot be decoded with no pilot of its own?
"""

import matplotlib.pyplot as plt
import torch

import torchotfs as zak

# %%
# The training frames form an L: frame (0, 0), the 30 before it, and the 30 below it in frequency.
# Each carries a pilot. `sound` sends them and estimates their taps.
grid, frames, trials = zak.Grid(), zak.l_shape(30), 8
paths = zak.VEH_A.draw(trials, max_doppler=1e3, seed=0)
estimate = zak.Link(zak.PointPilot(grid, max_doppler=1e3), tpnr_db=18).sound(paths, frames, seed=1)

# %%
# The target frame has the plain `Layout`, so all its 2,500 bins carry data. MCS 9 is QPSK.
target, link = [(60, 60)], zak.Link(zak.Layout(grid), tpnr_db=18)
code = zak.NRCode(mcs=9, num_symbols=grid.size)
bits = torch.randint(2, (trials, 1, code.info_bits), generator=torch.Generator().manual_seed(2))
y = link.send(paths, target, code.encode(bits), seed=3)

# %%
# A predictor sees only the estimates. `Hold` repeats the last one, `ESPRIT` is the paper's method,
# and `PathFit` fits the physical paths. A `Belief` is what the receiver then takes the taps to be.
predictors = {"Hold": zak.Hold(), "ESPRIT": zak.ESPRIT(), "PathFit": zak.PathFit(grid)}
delivered, symbols = {}, {}
for name, predictor in predictors.items():
    belief = zak.Belief.predicted(predictor, estimate, frames, target)
    decoded, crc_ok = link.decode(y, code, belief)
    delivered[name] = int((crc_ok & (decoded == bits).all(-1)).sum())
    symbols[name] = link.equalise(y, belief)[0]

# %%
# These are the equalised symbols of the first channel. Its paths neither move nor fade, as in the
# paper. [Real channels](../real_channels.md) allow far less reach.
figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axis, letter, name in zip(axes, "abc", predictors, strict=True):
    zak.plot_constellation(axis, symbols[name][0, 0])
    axis.set_title(f"({letter}) {name}: {delivered[name]} of {trials} decoded")
figure.savefig("predict_and_decode.png")
