# What `torchotfs demo` runs.
format: 1
experiment: demo
trials: 64
tuning_trials: 32
batch_size: 32
tpnr_db: 15
target: [60, 60]
methods: [pilot, pilot_tuned, esprit, lstm, transformer, path_fit, spectrum_fit, perfect]
