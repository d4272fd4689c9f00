# @package _global_
# Three dimensions, at the transition (κ = 0.19225).
defaults:
  - override /prior: single_site
  - override /update: hybrid
  - override /protocol: adaptive

lattice:
  dim: 3
  ns: 16
  nt: 16
action:
  kappa: 0.1923
  lam: 0.9
n_ab: 0
n_sb: 10000
update:
  heatbath_every: 4
  cluster_every: 16
measure:
  n_meas: 2000
  stay: 2000
