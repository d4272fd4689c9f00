# @package _global_
# 24 affine blocks on every volume.
defaults:
  - _paper

n_ab: 24
hydra:
  sweeper:
    params:
      lattice.ns: 16,32,48,64
      n_sb: 0,6,12,24,48
