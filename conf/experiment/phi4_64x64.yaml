# @package _global_
# The paper's couplings on 32 times its smallest volume.
defaults:
  - phi4_16x8
  - override /prior: free_field

lattice:
  ns: 64
  nt: 64
n_ab: 0
n_sb: 48
