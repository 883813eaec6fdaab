# What `torchotfs demo` runs.
format: 1
experiment: demo
trials: 128
tpnr_db: 15
target: [60, 60]
methods: [pilot, esprit, path_fit, spectrum_fit, perfect]
