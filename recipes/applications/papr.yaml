# CCDF of the peak-to-average power ratio of the oversampled time signal. The mean is over T'.
format: 1
experiment: papr
trials: 4000
methods: [pilot, pilot_low, pilot_free, ofdm]
low_pdr_db: -7
oversampling: 4
bits_per_symbol: 4
