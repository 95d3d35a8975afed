"""Compiling and caching kernels, and the memory and SIMD primitives that Numba lacks."""
