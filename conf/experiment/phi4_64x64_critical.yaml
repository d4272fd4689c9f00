# @package _global_
# Two dimensions, just on the symmetric side of the transition at κ = 0.27088.
defaults:
  - override /prior: free_field
  - override /update: hybrid
  - override /protocol: adaptive

lattice:
  ns: 64
  nt: 64
action:
  kappa: 0.2705
  lam: 0.022
n_ab: 0
n_sb: 3000
measure:
  n_meas: 6000
  stay: 2000
