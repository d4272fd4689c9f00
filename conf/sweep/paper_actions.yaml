# @package _global_
# 24 affine blocks at other couplings of the symmetric phase.
defaults:
  - _paper

n_ab: 24
hydra:
  sweeper:
    params:
      action.kappa: 0.2,0.24
      action.lam: 0.022,0.1
      n_sb: 0,6,12,24,48
