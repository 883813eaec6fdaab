# What `torchotfs track` runs: each drive of a file once, from its first step.
format: 1
experiment: tracking
channel: munich_30
tpnr_db: 15
feedback_delay: 4
methods: [pilot, pilot_tuned, tracked, perfect]
