# Far targets in the paper's model: ESPRIT told nothing of the noise, and PathFit from nine frames.
format: 1
experiment: error
trials: 500
targets: [[60, 60], [120, 120], [360, 360]]
cases:
  61 frames:
    tpnr_db: [18, 10]
    methods: [esprit_paper, esprit]
    predictors:
      esprit: {told_noise: false}
      esprit_paper: {told_noise: false}
  9 frames:
    methods: [path_fit, bound]
    frames: [[0, 0], [-1, 0], [-4, 0], [-13, 0], [-30, 0], [0, -1], [0, -4], [0, -13], [0, -30]]
figures:
  - {name: reach, x: distance, panels: [case, tpnr_db], log: x}
