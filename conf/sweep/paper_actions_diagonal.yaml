# @package _global_
# n_ab = n_sb at other couplings of the symmetric phase.
defaults:
  - _paper

n_ab: ${n_sb}
hydra:
  sweeper:
    params:
      action.kappa: 0.2,0.24
      action.lam: 0.022,0.1
      n_sb: 6,12,24,48
