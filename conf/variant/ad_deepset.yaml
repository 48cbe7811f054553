# @package _global_
# one DeepSet, differentiated
defaults:
  - override /net: deepset
  - override /derivative: shared
