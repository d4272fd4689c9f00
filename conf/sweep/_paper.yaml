# @package _global_
# What the sweeps of the paper's study share. Folders are named by their settings alone, so in
# one hydra.sweep.dir a run that two sweeps need is made once.
hydra:
  mode: MULTIRUN
  sweep:
    subdir: ${lattice.ns}x${lattice.nt},kappa=${action.kappa},lam=${action.lam},${coupling.name},n_ab=${n_ab},n_sb=${n_sb}
