"""The kernels of φ⁴. Each module describes its own, in a dict named KERNELS."""

from dataclasses import replace
from pathlib import Path

from snfrun.kernels.sites import RUN
from snfrun.kernels.tile import KernelSet
from snfrun.theories.scalar.kernels import (
    clusters,
    cnn,
    extended,
    priors,
    quartic,
    single_site,
    stencil,
    sums,
    updates,
)

_MODULES = clusters, cnn, priors, quartic, single_site, stencil, sums, updates

KERNELS = KernelSet(
    "scalar",
    {name: kernel for module in _MODULES for name, kernel in module.KERNELS.items()},
    lambda volume: 2 * volume + 4 * RUN,  # two fields, and a few runs on any lattice
    Path(__file__).parent,
)
EXTENDED_KERNELS = replace(KERNELS, name="extended", kernels=KERNELS.kernels | extended.KERNELS)
