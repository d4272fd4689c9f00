# @package _global_
# The paper's theory quickly and without training: see docs/choosing-a-flow.md.
defaults:
  - phi4_16x8
  - override /prior: free_field

n_ab: 0
n_sb: 100
