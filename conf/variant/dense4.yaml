# @package _global_
# feedforward: 4 layers of N + 10 units
defaults:
  - override /net: feedforward
  - override /derivative: direct
net:
  hidden:
    - ${affine:1,${N},10}
    - ${affine:1,${N},10}
    - ${affine:1,${N},10}
    - ${affine:1,${N},10}
