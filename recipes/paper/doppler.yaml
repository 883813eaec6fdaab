# Prediction error against ν_max. Above 500 Hz, half the frame rate, α aliases.
format: 1
experiment: error
trials: 500
methods: [esprit_paper, esprit, path_fit, bound]
tpnr_db: [18, 10]
max_doppler: [50, 100, 250, 500, 1000, 2000, 4000]
targets: [[60, 60], [120, 120]]
marks:
  - {value: -14.25, at: {tpnr_db: 18, max_doppler: 1000, n: 120, m: 120}}
  - {value: -10, at: {tpnr_db: 10, max_doppler: 1000, n: 120, m: 120}}
figures:
  - {name: doppler, x: max_doppler, panels: [tpnr_db, n, m], log: x}
