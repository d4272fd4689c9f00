name: phi4
kappa: 0.2
lam: 0.022
field: 0.0
sextic: 0.0
seam: 1.0
