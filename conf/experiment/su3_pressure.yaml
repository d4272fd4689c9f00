# @package _global_
# The pressure of SU(3) at N_t = 4, from a hot and a cold lattice: snfrun solve -m +experiment=…
defaults:
  - override /action: su3
  - override /update: hybrid

lattice:
  ns: 12
  dim: 4
action:
  beta: 6.0
measure:
  # Every move is as long, so the points lie closest where the action fluctuates most slowly.
  scan_at: [5.5, 5.54, 5.58, 5.62, 5.655, 5.69, 5.73, 5.8, 5.89]
  relative: true
  round_trip: true
  thermalisation: 80
  minutes: 5.7
hydra:
  sweeper:
    params:
      lattice.nt: [4, 12]
