# @package _global_
# a DeepSet
defaults:
  - override /net: deepset
