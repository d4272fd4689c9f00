# @package _global_
# Fully connected networks against CNNs.
defaults:
  - _paper

hydra:
  sweeper:
    params:
      lattice.ns: 16,64
      coupling: cnn,mlp
      n_ab: 6,12,24,48
      n_sb: 0,6,12,24,48
