# Learns the PDR and a 16-point constellation of a frame with a pilot, from the paper's 0 dB and QAM.
format: 1
experiment: design
trials: 200
tpnr_db: 12
mcs: 11
