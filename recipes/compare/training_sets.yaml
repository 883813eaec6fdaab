# Error and net efficiency against the number of frames with a pilot. Scattered frames are
# picked from the paper's L of 61.
format: 1
experiment: training_sets
trials: 100
tpnr_db: 15
layout: [adjacent, scattered]
pilot_frames: [5, 9, 15, 31, 61]
methods: [pilot, esprit, path_fit, bound]
target: [60, 60]
