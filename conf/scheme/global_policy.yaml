# a baseline: one feedback network, trained to minimise the simulated cost
name: global_policy
iterations: 500
batch: null
rate: 0.02
hidden: [10, 10, 10]
