name: phi4
kappa: 0.2
lam: 0.022
