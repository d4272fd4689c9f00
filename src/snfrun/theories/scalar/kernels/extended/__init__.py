"""The kernels that differ with a field, a sextic term or a seam: see `scalar.extended`."""

from snfrun.theories.scalar.kernels.extended import priors, sums, updates

KERNELS = updates.KERNELS | sums.KERNELS | priors.KERNELS
