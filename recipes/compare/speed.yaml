# Times each kernel, stage and the whole coded link beside the torch path and the obvious way.
# Run it on an idle machine.
format: 1
experiment: speed
trials: 64
tpnr_db: 12  # Low enough that some frames fail, which costs the decoder most.
part: [stages, scaling, startup, processes]
