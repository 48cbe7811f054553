# @package _global_
# DeepSet
defaults:
  - override /net: deepset
