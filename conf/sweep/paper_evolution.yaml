# @package _global_
# Pure evolution on every volume.
defaults:
  - _paper

n_ab: 0
hydra:
  sweeper:
    params:
      lattice.ns: 16,32,48,64
      n_sb: 6,12,24,48,100,200,300,500
