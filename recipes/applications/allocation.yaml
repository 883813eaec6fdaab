# Three users share twelve future frames, by predicted SINR with proportional fairness.
# Round robin and hold only schedule: path_fit sets their MCS and equalises their frames.
format: 1
experiment: allocation
trials: 40
batch_size: 12
methods: [round_robin, hold, esprit, path_fit, perfect]
receivers: {round_robin: path_fit, hold: path_fit}
tpnr_db: 18
powers_db: [0, -4, -8]
block:  # Each band had a pilot at n = 0, for hold. In turn, each user meets every band and time.
  [[3, 0], [3, -10], [3, -20], [3, -30], [6, 0], [6, -10], [6, -20], [6, -30],
   [9, 0], [9, -10], [9, -20], [9, -30]]
cases:
  Veh-A: {}
  short and slow: {max_delay: 0.3e-6, max_doppler: 50}
