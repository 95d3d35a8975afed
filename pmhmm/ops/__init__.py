"""PyTensor Ops over the kernels, with their gradients and their Numba and JAX dispatch."""
