# Gauss–Newton on the variance of the work: see docs/learned-flows.md.
method: fit
steps: 20
batch_size: 512
knots: 4
gradient: local
