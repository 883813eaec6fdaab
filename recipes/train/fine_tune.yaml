# Fine-tunes a shipped network on your data: --data.channels FILE, and perhaps --start_from NAME.
# Test the result on another file: after munich_30, on munich_90.
format: 1
seed: 0
start_from: lstm
model:
  learning_rate: 5.0e-4
data:
  channels: munich_30
  batch_size: 16
  training_trials: 512
  validation_trials: 128
trainer:
  max_epochs: 6
