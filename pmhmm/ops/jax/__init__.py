"""The Ops under JAX, which is optional."""
