name: adaptive
rounds: 3
samples: 128
knots: null  # where to start from; evenly spaced by default
