name: chain
kappa: 0.0
lam: 0.0
thermalisation: 200
