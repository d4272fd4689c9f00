# @package _global_
# U(1) in two dimensions, at a β where local updates no longer change the topological charge.
defaults:
  - override /action: u1
  - override /update: heatbath
  - override /protocol: adaptive

lattice:
  ns: 16
  nt: 16
action:
  beta: 7.0
n_ab: 2000
n_sb: 1000
train:
  steps: 0  # the layers' first guess serves
measure:
  n_meas: 5000
