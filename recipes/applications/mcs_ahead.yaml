# The MCS of a frame is chosen 4 ms before it is sent. Every frame carries the same pilot.
format: 1
experiment: mcs_ahead
trials: 128
tuning_trials: 64
batch_size: 64
methods: [fixed, last_pilot, mean_pilot, spectrum_fit, perfect]
tpnr_db: 15
pdr_db: -7
frames: [[-11, 0], [-10, 0], [-9, 0], [-8, 0], [-7, 0], [-6, 0], [-5, 0], [-4, 0], [-3, 0],
         [-2, 0], [-1, 0], [0, 0]]
targets: [[4, 0]]
rays: 20
max_delay: [0.3e-6, 2.51e-6]
max_doppler: 100
figures:
  - {name: mcs_ahead, x: max_delay, metrics: [spectral_efficiency]}
