# the paper's loss and Adam, with its batch size, iterations and rates (hours)
name: paper
batch: 200
first_iterations: 30000
iterations: 6000
first_rate: 1.0e-4
rate: 5.0e-5
final_rate: 5.0e-6
loss: null
