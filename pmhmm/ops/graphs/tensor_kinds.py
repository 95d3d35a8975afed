"""Tensors with named dims, as `pymc.dims` makes them, and sparse ones, beside plain tensors."""

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.ops.graphs.layout import Tensor


def has_dims(variable: Variable) -> bool:
    """Whether it is an `xtensor`. Importing that class would register rewrites."""
    return hasattr(variable.type, "dims")


def plain_tensor(variable: Variable) -> Tensor:
    """Return a dense tensor whose axes go by position."""
    if has_dims(variable):
        return variable.values
    return variable.toarray() if hasattr(variable.type, "format") else pt.as_tensor(variable)


def like(variable: Variable, tensor: Tensor) -> Variable:
    """Give a plain tensor any dims that the variable has, so that it can take its place."""
    if not has_dims(variable):
        return tensor
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=variable.type.dims)
