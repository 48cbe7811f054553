# a perceptron of the cloud's first moments, written as a network of your own would be
_target_: meanfield_cli.networks.moments.MomentNetwork
order: 2
width: 32
