format: 1
model:
  predictor:
    class_path: torchotfs.LSTMPredictor
    init_args: {width: 2, layers: 1, context: 4}
  loss: nmspe
  learning_rate: 0.002
  weight_decay: 0.0
  bits_per_symbol: 4
  targets: null
  mcs: 10
data:
  scenario:
    delay_bins: 50
    doppler_bins: 50
    doppler_period: 60000.0
    pulse: rrc
    rolloff: [0.2, 0.2]
    channel: veh_a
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
  curriculum:
    paths: [1, 10]
    max_delay: [3.0e-07, 3.0e-06]
    max_doppler: [100.0, 1500.0]
    decay_db: [0.0, 25.0]
    tpnr_db: [5.0, 25.0]
    targets:
    - [1, 0]
    full_chain: false
  trials: 100
  training_trials: 2
  validation_trials: 2
  batch_size: 32
  workers: 0
  split: test
trainer: {max_epochs: 1}
seed: 0
start_from: null
