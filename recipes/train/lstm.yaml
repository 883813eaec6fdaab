# Trains the shipped `lstm_v1` on random profiles, path counts, Doppler spreads and TPNRs.
format: 1
seed: 0
model:
  predictor:
    class_path: torchotfs.LSTMPredictor
    init_args: {width: 128, layers: 2}
  loss: nmspe
  learning_rate: 2.0e-3
data:
  batch_size: 32
  training_trials: 8192
  validation_trials: 256
trainer:
  max_epochs: 22
