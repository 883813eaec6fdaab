# What turbo iterations gain over LMMSE, and what a pilot costs against true taps, at small
# roll-offs: 3.6 MHz × 1 ms on Veh-A, 16-QAM. Try --max_doppler 4000, or --interference mean.
format: 1
experiment: waterfall
delay_bins: 58
doppler_bins: 58
rolloff: [0.034, 0.034]
tpnr_db: [11, 12]
mcs: 13
iterations: 8
methods: [perfect]
links:
  perfect_lmmse: {belief: perfect, iterations: 1}
  pilot_spread: {layout: spread, pdr_db: -13}
  pilot_spread_lmmse: {layout: spread, pdr_db: -7, iterations: 1}
  pilot_box: {layout: box, pdr_db: -13}
min_errors: null
trials: 200
