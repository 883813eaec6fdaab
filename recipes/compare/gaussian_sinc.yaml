# The setting of a published bit error rate for the Gaussian-sinc pulse: 2.5e-4 to 3.0e-4.
format: 1
experiment: pulses
trials: 9000
delay_bins: 31
doppler_bins: 37
doppler_period: 30e3
pulse: gaussian_sinc
max_doppler: 815
tpnr_db: 18
target: [0, 0]
bits_per_symbol: 1
leakage_trials: 0
methods: [perfect]
