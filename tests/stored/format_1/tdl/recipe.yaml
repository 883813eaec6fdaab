format: 1
experiment: error
delay_bins: 50
doppler_bins: 50
doppler_period: 60000.0
pulse: rrc
rolloff: [0.2, 0.2]
channel: [tdl_a, munich_30]
max_doppler: 1000.0
max_delay: null
delay_spread: 1.0e-07
carrier_frequency: null
tpnr_db: 18.0
pdr_db: 0.0
training_length: 3
frames: null
interference: false
antennas: 1
horizon: 0
lookback: 0
cases: {}
trials: 2
seed: 0
methods: [hold]
predictors: {}
figures: []
marks: []
show: {}
batch_size: 16
workers: 0
trainer: {}
targets:
- [1, 0]
distances: []
mesh: []
medians: false
