# a baseline: the Deep BSDE method, with one time-dependent network
name: deep_bsde
iterations: 500
batch: null
rate: 0.02
