# Uncoded QPSK on Veh-A with each pulse and the noise of its matched filter.
format: 1
experiment: pulses
trials: 100
tpnr_db: 15
pulse: [rrc, sinc, gaussian, gaussian_sinc]
methods: [pilot, hold, esprit, path_fit, perfect]
figures:
  - {name: pulses, x: pulse, metrics: [ber, nmspe_db, interference_db], log: y}
