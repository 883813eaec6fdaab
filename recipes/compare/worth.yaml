# Prediction against the best receiver that does not predict, with turbo iterations and without.
format: 1
experiment: efficiency
trials: 128
tuning_trials: 48
batch_size: 64
methods: [pilot, pilot_tuned, path_fit, perfect]
tpnr_db: 15
iterations: [1, 4]
target: [60, 60]
