# @package _global_
# DeepSet, and DeepDerSet for the gradient
defaults:
  - override /net: deepset
  - override /derivative: direct
