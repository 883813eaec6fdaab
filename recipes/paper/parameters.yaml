# Error of α, β and A against TPNR, beside the Cramér–Rao bound of the paper's model.
format: 1
experiment: parameters
trials: 500
methods: [esprit_paper, esprit, path_fit, bound]
tpnr_db: [0, 5, 10, 15, 20, 25, 30]
