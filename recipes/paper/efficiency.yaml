# Coded spectral efficiency at frame (60, 60), where the BLER is 0.1.
format: 1
experiment: efficiency
trials: 320
tuning_trials: 64  # The figures at the limit do not rest on the MCS that these choose.
batch_size: 64
methods: [pilot, pilot_tuned, esprit_paper, esprit, path_fit, perfect]
tpnr_db: [0, 3, 6, 9, 12, 15, 18, 21, 24]
target: [60, 60]
marks:  # The abstract and the results say 15 dB, and the introduction 18 dB.
  - {metric: gain_at_limit_percent, value: 30, at: {tpnr_db: 15}}
  - {metric: gain_at_limit_percent, value: 30, at: {tpnr_db: 18}}
figures:
  - name: efficiency
    x: tpnr_db
    metrics:
      [efficiency_at_limit, net_efficiency_at_limit, gain_at_limit_percent,
       net_gain_at_limit_percent]
