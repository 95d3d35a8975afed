"""The stationary distribution of a grid's many cells as an Op."""

from typing import Any

from pytensor.graph.basic import Variable

from pmhmm.kernels.numerics import stationary_in_blocks as kernels
from pmhmm.ops.graphs.layout import Tensor, flatten_leading, lengths
from pmhmm.ops.stationary import Stationary, StationaryGradient


class GridStationary(Stationary):
    """The same by a kernel for large matrices."""

    kernel = kernels.stationary

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        return [GridStationaryGradient()(inputs[0], cotangents[0])]


class GridStationaryGradient(StationaryGradient):
    """Likewise."""

    kernel = kernels.stationary_gradient


def solve_on_grid(P: Tensor) -> Tensor:
    """Like `solve_stationary`."""
    return GridStationary()(flatten_leading(P, 2)).reshape(lengths(P)[:-1])
