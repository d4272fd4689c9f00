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
n_ab: 0  # across the crossover, layers gain about as much as they cost
measure:
  scan_at: [5.5, 5.6, 5.66, 5.69, 5.72, 5.8, 5.9]
  relative: true
  round_trip: true
  thermalisation: 40
  minutes: 5.7
hydra:
  sweeper:
    params:
      lattice.nt: [4, 12]
