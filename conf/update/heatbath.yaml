name: heatbath
sweeps: 1
