# Coded spectral efficiency against Doppler: CP-OFDM beside Zak-OTFS with and without pilots, on
# the same paths, area, energy and code. OFDM's spacing and pilots are searched at each Doppler.
format: 1
experiment: ofdm
trials: 160
tpnr_db: 15
max_doppler: [250, 1000, 4000, 16000]
target: [60, 60]
methods: [ofdm, ofdm_guarded, pilot, pilot_tuned, esprit, path_fit, hold, perfect]
figures:
  - name: ofdm
    x: max_doppler
    metrics: [efficiency_at_limit, net_efficiency_at_limit]
    log: x
