# The networks beside their first stages and AR. They never saw ETU's delays, nor 3 kHz.
format: 1
experiment: error
trials: 100
tpnr_db: 18
methods: [ar, lstm_v1, transformer_v1, lstm, transformer]
targets: [[1, 0], [5, 0], [10, 0], [20, 0], [0, 1], [0, 10], [60, 60]]
cases:
  Veh-A: {}
  ETU: {channel: etu}
  Veh-A at 3 kHz: {max_doppler: 3000}
  20 rays: {rays: 20, max_doppler: [100, 300, 1000]}
