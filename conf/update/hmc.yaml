name: hmc
sweeps: 1
step: null  # tuned by pilots
leapfrogs: null
