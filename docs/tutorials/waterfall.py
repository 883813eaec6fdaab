"""A waterfall

How fast do coded frames stop failing as the signal rises, and what does estimation cost?
"""

import matplotlib.pyplot as plt
import torch

import torchotfs as zak

# %%
# We draw a batch of Vehicular A channels, and fill a frame for each with one 5G NR transport block.
# Modulation and coding scheme (MCS) 10 is 16-QAM at a rate of 1/3.
trials, frame = 96, [(0, 0)]
layout = zak.PointPilot(zak.Grid(), max_doppler=1e3)
code = zak.NRCode(mcs=10, num_symbols=layout.num_symbols)
paths = zak.VEH_A.draw(trials, max_doppler=1e3, seed=0)
bits = torch.randint(2, (trials, 1, code.info_bits), generator=torch.Generator().manual_seed(1))

# %%
# Two receivers decode the very same frames. One reads the pilot. The other is told the true taps,
# so it is a bound and no receiver that could be built.
levels = [1, 3, 5, 7, 9, 11]
bler = {"From the pilot": [], "True taps": []}
for tpnr_db in levels:
    link = zak.Link(layout, tpnr_db)
    y = link.send(paths, frame, code.encode(bits), seed=2)
    for name, belief in zip(bler, [link.believe(y), link.perfect(paths, frame)], strict=True):
        decoded, crc_ok = link.decode(y, code, belief)
        lost = ~crc_ok | (decoded != bits).any(-1)
        bler[name].append(lost.float().mean().item())

# %%
# The estimate costs little here, since this pilot takes half the frame's energy. With 96 frames the
# lowest points rest on a handful of errors. For a curve to publish, run
# `torchotfs evaluate compare/waterfall`, which counts enough errors and gives intervals: see
# [Error rates against SNR](../waterfalls.md).
figure, axis = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for (name, rates), style in zip(bler.items(), ["o-", "s--"], strict=True):
    axis.plot(levels, rates, style, label=name)
axis.set_yscale("log", nonpositive="mask")
axis.set(xlabel="TPNR (dB)", ylabel="Block error rate", xticks=levels, ylim=(0.01, 1))
axis.legend()
figure.savefig("waterfall.png")
