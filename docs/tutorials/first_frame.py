"""A first frame

What does a channel do to a frame, and how does the receiver undo it?
"""

import matplotlib.pyplot as plt
import torch

import torchotfs as zak

# %%
# A frame is a grid of 50 delay bins by 50 Doppler bins. `PointPilot` puts one strong pilot at its
# centre, keeps a guard of empty delay bins around it, and fills the rest with data.
grid = zak.Grid()
layout, qpsk = zak.PointPilot(grid, max_doppler=5e3), zak.QAM(2)
bits = torch.randint(2, (1, 2 * layout.num_symbols), generator=torch.Generator().manual_seed(0))
symbols = qpsk.map(bits)  # [1 frame, 1450]

# %%
# This channel has three paths, each with a gain, a delay in seconds and a Doppler in Hz. Frames
# are named by their place in time and frequency, and we send frame (0, 0). `tpnr_db` is the ratio
# of the frame's total power to the noise.
paths = zak.Paths([0.8, 0.5j, -0.33], delay=[0, 1e-6, 2.2e-6], doppler=[0, 4e3, -3e3])
link = zak.Link(layout, tpnr_db=20)
y = link.send(paths, [(0, 0)], symbols, seed=1)  # [1, 50, 50]

# %%
# Each path leaves an echo of the pilot in the guard. These echoes are the channel's taps, and they
# act on every other bin in the same way. The receiver reads them off, and equalises the data.
belief = link.believe(y)
equalised, error_var = link.equalise(y, belief)
wrong = ((qpsk.llrs(equalised, error_var) > 0) != bits).sum()
print(f"{wrong} of {bits.numel()} bits are wrong")

# %%
# The one pilot of (a) has become three echoes in (b), one for each path.
figure, ((sent, received), (taps, points)) = plt.subplots(
    2, 2, figsize=(8, 6.4), layout="constrained"
)
zak.plot_spectrum(sent, layout(symbols), range_db=45)
zak.plot_spectrum(received, y, range_db=45)
zak.plot_taps(taps, belief.taps, grid)
zak.plot_constellation(points, equalised, symbols)
sent.set_title("(a) Sent")
received.set_title("(b) Received")
taps.set_title("(c) Estimated taps")
points.set_title("(d) Equalised symbols")
figure.savefig("first_frame.png")
