# Fine-tunes the shipped LSTM on the cross-entropy of the LLRs, through equaliser and demapper.
format: 1
seed: 1
start_from: lstm
model:
  predictor:
    class_path: torchotfs.LSTMPredictor
    init_args: {width: 128, layers: 2, rounds: 3}
  loss: link
  bits_per_symbol: 4
  learning_rate: 1.0e-4
data:
  batch_size: 16
  training_trials: 1024
  validation_trials: 256
  curriculum:
    tpnr_db: [12, 24]
    targets: [[10, 0], [0, 10], [10, 10], [30, 30], [60, 60]]
trainer:
  max_epochs: 4
