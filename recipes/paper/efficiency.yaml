# Coded spectral efficiency at frame (60, 60), at the highest MCS with BLER ≤ 0.1.
format: 1
experiment: efficiency
trials: 500
predictors:
  esprit: {init_args: {fallback: false}}  # The paper's method alone.
methods: [pilot, pilot_tuned, esprit, path_fit, perfect]
tpnr_db: [0, 3, 6, 9, 12, 15, 18, 21, 24]
target: [60, 60]
marks:  # The abstract and the results say 15 dB, and the introduction 18 dB.
  - {metric: gain_percent, value: 30, at: {tpnr_db: 15}}
  - {metric: gain_percent, value: 30, at: {tpnr_db: 18}}
figures:
  - name: efficiency
    x: tpnr_db
    metrics: [spectral_efficiency, net_spectral_efficiency, gain_percent, net_gain_percent]
