"""The kernels of each group, for its own interpreter."""

import functools

from snfrun.kernels.tile import Kernel
from snfrun.theories.gauge.groups import Group
from snfrun.theories.gauge.kernels.sums import sum_kernels
from snfrun.theories.gauge.kernels.sweeps import haar_kernel, sweep_kernels


@functools.cache
def kernels(group: Group) -> dict[str, Kernel]:
    """Nothing is compiled until an interpreter calls for it."""
    work, record = sum_kernels(group)
    heatbath, overrelaxation, mobius = sweep_kernels(group)
    return {
        "haar": Kernel(haar_kernel(group), None, cuts="always"),
        "work": Kernel(work, None),
        "record": Kernel(record, None),
        "heatbath": Kernel(heatbath, None, cuts="always"),
        "overrelaxation": Kernel(overrelaxation, None, cuts="always"),
        "mobius": Kernel(mobius, None, cuts="always"),
    }
