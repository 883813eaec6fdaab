# One, two and four streams on Veh-A between half-wavelength arrays, at the same total energy.
format: 1
experiment: comparison
trials: 48
batch_size: 4
tpnr_db: 15
antennas: [1, 2, 4]
target: [60, 60]
methods: [pilot, hold, esprit, path_fit, perfect]
timed: false
cases:
  coded: {}
  fits: {methods: [esprit, esprit_separate, path_fit, path_fit_separate], coded: false}
figures:
  - {name: mimo, x: antennas, metrics: efficiency_at_limit, where: {case: coded}}
  - {name: mimo_fits, x: antennas, metrics: nmspe_db, where: {case: fits}}
