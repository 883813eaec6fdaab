# The tracker on fading taps, against a receiver that is told them. Each trial is a drive of its own.
format: 1
experiment: tracking
channel: [cdl_c, uma]
carrier_frequency: 3.5e+9
speed_kmh: 30
tpnr_db: 15
length: 100
trials: 32
methods: [tracked, perfect]
