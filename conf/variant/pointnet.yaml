# @package _global_
# PointNet
defaults:
  - override /net: pointnet
