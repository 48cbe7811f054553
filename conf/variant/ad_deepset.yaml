# @package _global_
# one DeepSet, whose gradient is found by automatic differentiation
defaults:
  - override /net: deepset
  - override /derivative: shared
