"""A Sionna channel

How does a channel from one of Sionna's generators carry Zak-OTFS frames?
"""

import matplotlib.pyplot as plt
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies
from sionna.phy.channel.tr38901 import TDL

import torchotfs as zak

# %%
# This part is plain Sionna: 3GPP's TDL-C at 30 m/s, sampled every 0.25 ms on 64 subcarriers. Their
# band must hold the frame's 3.6 MHz, and the snapshots must outpace the Doppler of 350 Hz.
config.seed = 0
step, spacing = 2.5e-4, 90e3
model = TDL("C", delay_spread=300e-9, carrier_frequency=3.5e9, min_speed=30.0, device="cpu")
a, tau = model(batch_size=1, num_time_steps=128, sampling_frequency=1 / step)
h = cir_to_ofdm_channel(subcarrier_frequencies(64, spacing, device="cpu"), a, tau)

# %%
# A `Response` with its units serves wherever paths do: the link replays it. We put frame 0 at
# snapshot 24, and send 20 frames of 1 ms, each with its own pilot.
response = zak.Response(h[0, 0, 0, 0, 0], step, spacing).normalized().starting_at(24)
frames, qam = [(n, 0) for n in range(20)], zak.QAM(4)
link = zak.Link(zak.PointPilot(zak.Grid(), max_delay=2.6e-6, max_doppler=350.0), tpnr_db=20)
bits = torch.randint(2, (20, 4 * link.num_symbols), generator=torch.Generator().manual_seed(1))
sent = qam.map(bits)
symbols, error_var = link.equalise(link.send(response, frames, sent, seed=2))

# %%
# The channel fades from frame to frame. The receiver's own `error_var` follows the error that it
# really makes, and is a little hopeful in the strongest frames. For Sionna's ray tracer there is
# [`paths_from_sionna`](../files.md#sionna-rt). TDL, CDL and UMa are [built in](../channels.md).
measured_db = -10 * (symbols - sent).abs().square().mean(-1).log10()
stated_db = -10 * error_var.mean(-1).log10()
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
zak.plot_spectrum(left, response)
left.set_title("(a) Sionna's TDL-C")
right.plot(measured_db, "o", label="Measured")
right.plot(stated_db, label="Stated")
right.set(title="(b) After the equaliser", xlabel="Frame", ylabel="SINR (dB)")
right.set_xticks(range(0, 20, 5))
right.margins(y=0.25)
right.legend(loc="upper center", ncols=2)
figure.savefig("sionna_channel.png")
