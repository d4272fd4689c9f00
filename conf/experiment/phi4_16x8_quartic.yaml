# @package _global_
# The paper's theory from one fitted block: see docs/learned-flows.md.
defaults:
  - override /prior: free_field
  - override /coupling: quartic
  - override /train: fit

lattice:
  ns: 16
  nt: 8
action:
  kappa: 0.2
  lam: 0.022
n_ab: 1
n_sb: 0
