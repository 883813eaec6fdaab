# Trains the shipped SequenceLSTM. The taps' targets cover every step of its horizon.
format: 1
seed: 0
model:
  predictor:
    class_path: torchotfs.SequenceLSTM
    init_args: {width: 64, layers: 2}
  learning_rate: 1.0e-2
data:
  channels:
    - {channel: uma, weight: 6, speed_kmh: [10, 100], past: [12, 20], ahead: [1, 2, 3, 4, 6, 8],
       snr_db: [10, 25], stored: 192}
    - {channel: diffuse, max_doppler: [10, 300], rays: [4, 12]}
    - sharp
  curriculum:
    targets: [[1, 0], [2, 0], [3, 0], [4, 0], [5, 0], [6, 0], [7, 0], [8, 0], [9, 0], [10, 0],
              [11, 0], [12, 0]]
  scenario: {training_length: 23}
  batch_size: 3
  training_trials: 720
  validation_trials: 36
trainer:
  max_epochs: 10
