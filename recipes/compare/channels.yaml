# How far each predictor reaches on each kind of channel. On a drive, frame 0 sits at a random step.
format: 1
experiment: error
trials: 100
tpnr_db: 18
medians: true
hold_out: false  # Nothing is tuned here.
cases:
  Veh-A: {}
  Veh-A at 3.5 GHz: {carrier_frequency: 3.5e9}
  TDL-A, 100 km/h: {channel: tdl_a, delay_spread: 300e-9, carrier_frequency: 3.5e9, speed_kmh: 100}
  TDL-D, 30 km/h: {channel: tdl_d, delay_spread: 100e-9, carrier_frequency: 3.5e9, speed_kmh: 30}
  CDL-C, 100 km/h: {channel: cdl_c, delay_spread: 300e-9, carrier_frequency: 3.5e9, speed_kmh: 100}
  UMa, 50 km/h: {channel: uma, speed_kmh: 50}
  Veh-A, 20 rays: {rays: 20}
  Munich, 30 m/s: {channel: munich_30}
  Munich, 90 m/s: {channel: munich_90}
methods: [hold, ar, burg, kalman, lstm, transformer, esprit, path_fit, spectrum_fit]
targets: [[1, 0], [2, 0], [5, 0], [10, 0], [20, 0], [60, 0], [0, 10], [60, 60]]
show: {n: [0, 1, 5, 60]}
figures:
  - {name: channels, x: distance, panels: case, where: {direction: [time]}, log: x}
