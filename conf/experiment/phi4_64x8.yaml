# @package _global_
defaults:
  - override /coupling: cnn

lattice:
  ns: 64
  nt: 8
action:
  kappa: 0.2
  lam: 0.022
n_ab: 24
n_sb: 24
