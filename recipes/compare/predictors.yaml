# Every predictor on the same channels. The networks never saw delays past 3 µs, as in ETU,
# nor Dopplers past 1.5 kHz.
format: 1
experiment: comparison
trials: 200
tpnr_db: 18
cases:
  Veh-A: {}
  ETU: {channel: etu}
  Veh-A at 3 kHz: {max_doppler: 3000}
methods: [hold, ar, lstm, transformer, esprit, path_fit, spectrum_fit, pilot, perfect]
distances: [1, 2, 5, 10, 20, 40, 60, 120, 240, 360, 720]
target: [10, 10]
show: {n: [0, 1, 10, 120], m: [0, 1, 10, 120]}
