name: table
fractions: []  # one for each stage, the last being 1
