name: learned
rounds: 8
samples: 20000
