"""CPU kernels in numba. They work on raw buffers and know nothing of torch.

A *tile* is LANES trajectories side by side: one SIMD vector per lattice site. `interpreter`
takes a tile through a whole list of instructions, and back for the gradient, while it is in cache.
"""
