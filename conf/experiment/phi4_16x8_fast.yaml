# @package _global_
# The paper's theory at the lowest error² × time: see docs/choosing-a-flow.md.
defaults:
  - phi4_16x8
  - override /prior: free_field

n_ab: 0
n_sb: 100
