name: mlp
scale: true
width: null  # V, the number of sites
depth: 1
