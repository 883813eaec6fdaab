# What the eight neighbours leak into a frame at small roll-offs.
format: 1
experiment: pulses
trials: 8
delay_bins: 58
doppler_bins: 58
doppler_period: 60e3
methods: [perfect]
cases:
  near: {rolloff: [0.034, 0.034]}
  fast: {rolloff: [0.034, 0.034], max_doppler: 16000}
  fast and far: {rolloff: [0.034, 0.034], max_doppler: 16000, max_delay: 6e-6}
  sharp: {rolloff: [0.01, 0.01], max_doppler: 16000, max_delay: 6e-6}
  none: {rolloff: [0, 0]}
figures: []
