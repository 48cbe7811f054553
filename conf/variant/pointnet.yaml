# @package _global_
# a PointNet
defaults:
  - override /net: pointnet
