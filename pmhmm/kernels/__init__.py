"""Numba kernels on plain arrays. Nothing here knows of PyTensor or PyMC."""
