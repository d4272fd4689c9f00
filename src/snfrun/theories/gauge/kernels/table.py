"""The kernels of each group, for its own interpreter."""

import functools
from pathlib import Path

from snfrun.kernels.tile import Kernel, KernelSet
from snfrun.theories.gauge.groups import Group
from snfrun.theories.gauge.kernels.sums import sum_kernels
from snfrun.theories.gauge.kernels.sweeps import SPARE, haar_kernel, sweep_kernels


@functools.cache
def kernels(group: Group) -> KernelSet:
    """Nothing is compiled until an interpreter calls for it."""
    work, record = sum_kernels(group)
    heatbath, overrelaxation, mobius, mobius_backward = sweep_kernels(group)
    table = {
        "haar": Kernel(haar_kernel(group), None, cuts="always"),
        "work": Kernel(work, None),
        "record": Kernel(record, None),
        "heatbath": Kernel(heatbath, None, cuts="always"),
        "overrelaxation": Kernel(overrelaxation, None, cuts="always"),
        "mobius": Kernel(mobius, mobius_backward, tape_half_fields=1, trained=True),
    }
    # The folder is the theory's, as the machine code depends on groups.py too.
    return KernelSet(group.name, table, lambda volume: SPARE, Path(__file__).parents[1])
