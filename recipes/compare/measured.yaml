# Predicts channel state from its past alone. Give your own with --channel FILE.
format: 1
experiment: measured
channel: uma
speed_kmh: 50
methods: [hold, ar, burg, kalman, esprit, lstm, transformer, plain_lstm, plain_transformer,
          spectrum_fit]
ahead: [1, 2, 4, 5, 10]
