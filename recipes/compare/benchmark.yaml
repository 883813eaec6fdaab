# Version 1 of the fixed suite. Enter your own with --predictor mine.pt or --predictor mine.Mine.
format: 1
experiment: benchmark
trials: 20
batch_size: 5
hold_out: false  # Nothing is tuned here.
methods: [hold, ar, burg, esprit, lstm, transformer, plain_lstm, plain_transformer, spectrum_fit,
          path_fit, pilot, perfect]
targets: [[1, 0], [2, 0], [5, 0], [10, 0], [60, 0], [0, 10], [10, 10]]
cases:
  Veh-A:
    targets: [[10, 10], [1, 0], [2, 0], [5, 0], [10, 0], [60, 0], [0, 10], [60, 60]]
  Diffuse Veh-A: {rays: 20, max_doppler: 300}
  TDL-A: {channel: tdl_a, delay_spread: 300e-9, carrier_frequency: 3.5e9, speed_kmh: 60}
  CDL-C: {channel: cdl_c, delay_spread: 300e-9, carrier_frequency: 3.5e9, speed_kmh: 60}
  Munich, 30 m/s: {channel: munich_30}
  Munich, 90 m/s: {channel: munich_90}
  UMa taps: {channel: uma, speed_kmh: 50}
  UMa: {form: state, channel: uma, speed_kmh: [10, 30, 50, 75, 100]}
show: {n: [1, 10], ahead: [1, 4], speed_kmh: [10, 50, 100]}
