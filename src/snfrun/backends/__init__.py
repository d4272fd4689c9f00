"""Backends: they run the steps of a flow, on torch or on the fused CPU kernels."""
