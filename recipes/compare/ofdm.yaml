# Zak-OTFS against CP-OFDM over Doppler and delay. Each is tuned at each point, reads its own pilots
# with turbo iterations, and keeps to the same 3.6 MHz, 1 ms, energy and leakage.
format: 1
experiment: ofdm_map
trials: 75
batch_size: 75
tpnr_db: 15
iterations: 8
leakage_db: -30
channel: [veh_a, tdl_c]
max_delay: [0.3e-6, 2.51e-6, 16.0e-6]
max_doppler: [100, 1000, 4000, 16000]
methods: [zak_tuned, ofdm_tuned, ofdm_nr]
figures:
  - name: ofdm_map
    x: max_doppler
    y: max_delay
    metrics: [gain_over_ofdm_percent, gain_over_nr_percent]
    panels: channel
    log: xy
  - name: ofdm
    x: max_doppler
    metrics: efficiency_at_limit
    panels: [channel, max_delay]
    log: x
