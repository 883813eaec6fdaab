# How far each predictor reaches outside the paper's model. The drives are ray traced, and frame 0
# sits at a random step. path_fit is told the carrier where there is one.
format: 1
experiment: error
trials: 96
tpnr_db: 18
medians: true
cases:
  Veh-A: {}
  Veh-A at 3.5 GHz: {carrier_frequency: 3.5e9}
  Veh-A, 20 rays: {rays: 20}
  TDL-A at 3.5 GHz: {channel: tdl_a, delay_spread: 300e-9, carrier_frequency: 3.5e9}
  TDL-D at 3.5 GHz: {channel: tdl_d, delay_spread: 100e-9, carrier_frequency: 3.5e9}
  CDL-C at 3.5 GHz: {channel: cdl_c, delay_spread: 300e-9, carrier_frequency: 3.5e9, speed_kmh: 100}
  UMa at 2.4 GHz: {channel: uma, speed_kmh: 50}
  Munich at 30 m/s: {channel: munich_30}
  Munich at 90 m/s: {channel: munich_90}
methods: [hold, ar, lstm, transformer, esprit, path_fit, spectrum_fit]
distances: [1, 2, 5, 10, 20, 40, 60]
show: {n: [1, 5, 60], m: [0, 60]}
figures:
  - name: real_channels
    x: distance
    metrics: median_nmspe_db
    panels: case
    where: {direction: [time]}
    log: x
  - name: real_channels_diagonal
    x: distance
    metrics: median_nmspe_db
    panels: case
    where: {direction: [time and frequency]}
    log: x
