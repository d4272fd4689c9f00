name: mlp
scale: true
width: null  # N_s · N_t
depth: 1
