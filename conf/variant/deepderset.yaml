# @package _global_
# a DeepSet for the value, and a DeepDerSet for the gradient
defaults:
  - override /net: deepset
  - override /derivative: direct
