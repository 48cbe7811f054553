# @package _global_
# feedforward: 3 layers of 2N + 10 units
defaults:
  - override /net: feedforward
  - override /derivative: direct
net:
  hidden:
    - ${affine:2,${N},10}
    - ${affine:2,${N},10}
    - ${affine:2,${N},10}
