# Prediction error over time and frequency.
format: 1
experiment: error
trials: 500
methods: [esprit_paper, esprit, path_fit, bound]
tpnr_db: [18, 10]
mesh: [0, 30, 60, 90, 120, 150, 180, 210, 240, 270, 300, 330, 360]
show: {n: [0, 120, 360], m: [0, 120, 360]}
marks:
  - {value: -14.25, at: {tpnr_db: 18, n: 120, m: 120}}
  - {value: -8, at: {tpnr_db: 18, n: 360, m: 360}}
  - {value: -10, at: {tpnr_db: 10, n: 120, m: 120}}
figures:
  - {name: horizon, x: n, y: m, panels: tpnr_db}
