# self-attention between the particles, written as a network of your own would be
_target_: meanfield_cli.networks.set_transformer.SetTransformer
width: 16
heads: 2
blocks: 1
