# Prediction error against τ_max. Veh-A's delays are scaled, and the guard follows.
format: 1
experiment: error
trials: 500
methods: [esprit_paper, esprit, path_fit, bound]
tpnr_db: 18
max_delay: [0.1e-6, 0.25e-6, 0.5e-6, 1.0e-6, 2.0e-6, 2.51e-6, 4.0e-6, 6.0e-6]
targets: [[60, 60], [120, 120]]
marks:
  - {value: -14.25, at: {max_delay: 2.51e-6, n: 120, m: 120}}
figures:
  - {name: delay, x: max_delay, panels: [n, m], log: x}
