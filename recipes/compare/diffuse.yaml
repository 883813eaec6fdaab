# SpectrumFit beside the two bounds: on sharp paths, and on Veh-A with taps that fade.
format: 1
experiment: error
trials: 100
tpnr_db: 18
methods: [ar, spectrum_fit, wiener_bound]
targets: [[1, 0], [2, 0], [5, 0], [10, 0], [20, 0], [60, 0], [0, 10], [60, 60]]
cases:
  1 ray: {methods: [spectrum_fit, bound], targets: [[1, 0], [120, 120]]}
  20 rays: {rays: 20, max_doppler: [100, 300, 1000]}
  200 rays: {rays: 200, max_doppler: [100, 300, 1000]}
show: {n: [0, 1, 5, 120]}
figures:
  - {name: diffuse, x: distance, panels: [case, max_doppler], log: x,
     where: {direction: [time], case: [20 rays, 200 rays]}}
