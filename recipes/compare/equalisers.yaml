# Uncoded QPSK on Veh-A through three equalisers, with true taps and with the frame's own pilot.
# The frame is small, to keep message passing quick.
format: 1
experiment: waterfall
delay_bins: 32
doppler_bins: 16
doppler_period: 30e3
snr_db: [4, 8, 12, 16, 20]
bits_per_symbol: 2
methods: []
links:
  lmmse_perfect: {belief: perfect}
  ep_perfect: {belief: perfect, equaliser: {class_path: torchotfs.EP, init_args: {qam: 2}}}
  message_passing_perfect: {belief: perfect, equaliser: {class_path: torchotfs.MessagePassing, init_args: {qam: 2}}}
  lmmse_pilot: {}
  ep_pilot: {equaliser: ep}
  message_passing_pilot: {equaliser: message_passing}
min_errors: null
trials: 100
