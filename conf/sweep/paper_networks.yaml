# @package _global_
# Fully connected networks against CNNs on 16×8.
defaults:
  - _paper

hydra:
  sweeper:
    params:
      coupling: cnn,mlp
      n_ab: 6,12
      n_sb: 0,6,12
