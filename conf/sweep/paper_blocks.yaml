# @package _global_
# CNN flows and SNFs on 16×8.
defaults:
  - _paper

hydra:
  sweeper:
    params:
      n_ab: 6,12,24,48
      n_sb: 0,6,12,24,48
