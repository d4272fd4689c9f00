name: metropolis
sweeps: 1
step: null  # chosen for each stage
