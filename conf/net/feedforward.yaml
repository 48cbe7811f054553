# a dense network that ignores the symmetry
name: feedforward
hidden: [64, 64]
