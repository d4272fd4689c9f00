# @package _global_
# n_ab = n_sb on every volume.
defaults:
  - _paper

n_ab: ${n_sb}
hydra:
  sweeper:
    params:
      lattice.ns: 16,32,48,64
      n_sb: 6,12,24,48
