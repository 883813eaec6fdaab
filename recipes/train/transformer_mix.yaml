# Trains the shipped transformer: a second stage on top of `transformer_v1`, on a mix of channels.
format: 1
seed: 0
start_from: transformer_v1
model:
  predictor:
    class_path: torchotfs.TransformerPredictor
    init_args: {width: 96, layers: 3, heads: 4, rounds: 4}
  loss: nmspe
  learning_rate: 4.0e-3
data:
  batch_size: 4
  training_trials: 1024
  validation_trials: 24
  curriculum:
    targets: [[1, 0], [2, 0], [5, 0], [10, 0], [20, 0]]
    full_chain: true
  scenario:
    frames:  # The time arm alone, which is all that the second stage reads.
      [[-30, 0], [-29, 0], [-28, 0], [-27, 0], [-26, 0], [-25, 0], [-24, 0], [-23, 0], [-22, 0],
       [-21, 0], [-20, 0], [-19, 0], [-18, 0], [-17, 0], [-16, 0], [-15, 0], [-14, 0], [-13, 0],
       [-12, 0], [-11, 0], [-10, 0], [-9, 0], [-8, 0], [-7, 0], [-6, 0], [-5, 0], [-4, 0],
       [-3, 0], [-2, 0], [-1, 0], [0, 0]]
  channels:
    - {channel: sharp, weight: 2}
    - {channel: moving, weight: 0.5}
    - {channel: diffuse, weight: 2, rays: [4, 30], max_doppler: [30, 1200], tpnr_db: [10, 25]}
    - {channel: uma, weight: 4, speed_kmh: [3, 120], snr_db: [10, 25], ahead: [1, 2, 4, 8], stored: 512}
    - {channel: uma, name: uma_few, weight: 0.75, speed_kmh: [3, 120], antennas: 2, past: [5, 24],
       ahead: [1, 2, 4, 8], stored: 512}
    - {channel: diffuse, name: slow_state, form: state, weight: 0.75, rays: [1, 10],
       max_doppler: [0, 100], past: [8, 40], ahead: [1, 2, 5, 10, 20]}
trainer:
  max_epochs: 3
  callbacks:
    - {class_path: torchotfs.harness.training.freezing.TrainOnly, init_args: {part: refiner}}
