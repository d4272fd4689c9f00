name: power
exponent: 0.75
