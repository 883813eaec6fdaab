"""Your own measurement

How far ahead can the channel state in a file be predicted?
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import torchotfs as zak

# %%
# A sounder gives a complex gain for each subcarrier and snapshot. This block stands in for one: it
# sums 12 rays, adds noise at −20 dB, and saves the array. Skip it if you have a file.
random = np.random.default_rng(0)
time, frequency = np.arange(160) * 5e-4, np.arange(-16, 16)[:, None] * 180e3
csi = 0.1 * (random.normal(size=(32, 160, 2)) @ [1, 1j]) / 2**0.5
for delay, doppler, phase in random.uniform([0, -300, 0], [1.5e-6, 300, 1], (12, 3)):
    csi += np.exp(2j * np.pi * (doppler * time - delay * frequency + phase)) / 12**0.5
np.save("csi.npy", csi)

# %%
# No file shows the order of its axes, so name them. [Files](../files.md#channel-state) lists the
# formats, MATLAB's and HDF5 among them.
response = zak.load_response(
    "csi.npy", axes="subcarrier,snapshot", step=5e-4, subcarrier_spacing=180e3
)

# %%
# Cut the recording into four stretches. A predictor sees 32 snapshots of each, and the next eight
# are the test. The stretches form a batch, `[4, 1 antenna, 40, 32]`.
stretches = response.values.reshape(4, 1, 40, 32)
past, future, ahead = zak.Response(stretches[:, :, :32]), stretches[:, :, 32:], range(1, 9)
nmse_db = {}
for predictor in zak.Hold(), zak.AR(), zak.SpectrumFit():
    error = zak.predict_response(predictor, past, ahead) - future
    ratio = error.abs().square().sum((0, 1, 3)) / future.abs().square().sum((0, 1, 3))
    nmse_db[type(predictor).__name__] = 10 * torch.log10(ratio)

# %%
# A measurement is its own noisy truth, so no error here can fall much below −20 dB. These few rays
# never change, which flatters every predictor. `torchotfs demo --channel FILE` runs such a test
# with intervals, and also decodes frames through the recording.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
zak.plot_spectrum(left, response)
left.set_title("(a) The recording")
for (name, values), marker in zip(nmse_db.items(), "os^", strict=True):
    right.plot(ahead, values, marker=marker, label=name)
right.set(title="(b) Prediction", xlabel="Snapshots ahead", ylabel="NMSE (dB)")
right.legend()
figure.savefig("own_measurement.png")
