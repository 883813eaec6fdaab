# The 3GPP models that compare/channels leaves out. SpectrumFit was not tuned on the first six.
format: 1
experiment: error
trials: 100
tpnr_db: 18
carrier_frequency: 3.5e9
speed_kmh: 60
cases:
  EPA: {channel: epa, rays: 20}
  EVA: {channel: eva, rays: 20}
  TDL-B: {channel: tdl_b, delay_spread: 300e-9}
  TDL-C: {channel: tdl_c, delay_spread: 300e-9}
  TDL-E: {channel: tdl_e}
  CDL-B: {channel: cdl_b, delay_spread: 300e-9}
  CDL-A: {channel: cdl_a}
  CDL-D: {channel: cdl_d}
  CDL-E: {channel: cdl_e}
methods: [ar, burg, kalman, lstm, transformer, spectrum_fit]
targets: [[1, 0], [2, 0], [5, 0], [10, 0], [20, 0], [60, 0], [0, 10], [60, 60]]
show: {n: [0, 1, 5, 60]}
figures:
  - {name: standards, x: distance, panels: case, where: {direction: [time]}, log: x}
