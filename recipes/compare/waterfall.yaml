# Bit and block error rates against Es/N0, for uncoded QPSK on Veh-A. It is a quick first look:
# raise `trials` for smoother curves. Try --channel awgn, --mcs 10, or --ebno_db "[0, 4, 8]".
format: 1
experiment: waterfall
snr_db: [0, 4, 8, 12, 16, 20]
bits_per_symbol: 2
methods: [perfect, pilot, ofdm_perfect, ofdm]
min_errors: 100
trials: 400
search_trials: 16
