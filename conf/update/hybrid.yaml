name: hybrid
sweeps: 1
heatbath_every: 8
cluster_every: 32  # 0: never
