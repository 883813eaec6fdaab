# Prediction error against the length Q of each arm.
format: 1
experiment: error
trials: 500
methods: [esprit_paper, esprit, path_fit, bound]
tpnr_db: 18
training_length: [10, 15, 20, 30, 40, 50]
targets: [[60, 60], [120, 120], [360, 360]]
marks:
  - {value: -14.25, at: {training_length: 30, n: 120, m: 120}}
  - {value: -8, at: {training_length: 30, n: 360, m: 360}}
figures:
  - {name: training_length, x: training_length, panels: [n, m]}
