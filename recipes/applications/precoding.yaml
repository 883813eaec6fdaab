# A base station precodes the downlink from uplink pilots, for a terminal with one tap.
# It assumes reciprocity, and the same path gains in both bands.
format: 1
experiment: precoding
trials: 72
batch_size: 12
methods: [esprit, path_fit, hold, feedback, perfect]
tpnr_db: 18
cases:
  the paper's model: {}
  moving paths: {carrier_frequency: 3.5e9}
targets:
  [[1, 0], [10, 0], [60, 0], [240, 0], [0, 1], [0, 10], [0, 60], [0, 240], [60, 60]]
figures:
  - name: precoding
    x: distance
    metrics: spectral_efficiency
    panels: [case, direction]
    where: {direction: [time, frequency]}
    log: x
    titles: {distance: Delay n or duplex gap m (frames)}
