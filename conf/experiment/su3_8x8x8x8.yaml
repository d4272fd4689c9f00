# @package _global_
# The step of Bulgarelli, Cellini and Nada (arXiv:2412.00200): ln Z(6.178) − ln Z(6.02) in SU(3).
defaults:
  - override /action: su3
  - override /update: heatbath

lattice:
  ns: 8
  nt: 8
  dim: 4
action:
  beta: 6.178
n_ab: 640
n_sb: 80
train:
  steps: 0  # the layers' first guess serves
measure:
  n_meas: 256
  scan_at: [6.02]
  relative: true
  thermalisation: 300
