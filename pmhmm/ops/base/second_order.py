"""Second derivatives of a kernel, as differences of its exact gradient along one direction.

A Hessian is symmetric, so a cotangent's pullback through a gradient is that gradient's derivative
along the cotangent. Taking it this way adds nothing to the graph of a first derivative.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Variable

from pmhmm.ops.graphs.layout import Tensor

#: A central difference of the fourth order: each offset with its weight.
_STENCIL = {1: 8 / 12, -1: -8 / 12, 2: -1 / 12, -2: 1 / 12}
# The longest move, as a share of an input's scale. Truncation and rounding are then near 1e-11.
_STEP = 1e-3


def scale_of_logs(logs: Tensor) -> Tensor:
    """Return how far a log probability may move. One far below 0 counts for little."""
    return 1 + abs(logs)


def derivative_along(
    function: Callable[..., Sequence[Tensor]],
    points: Sequence[Tensor],
    cotangents: Sequence[Variable],
    scales: Sequence[Tensor],
) -> list[Tensor]:
    """Differentiate a function's results at `points`, in the direction of the `cotangents`.

    An entry that is infinite, or whose scale is 0, is at a bound and stays there.
    """
    directions, speeds = [], []
    for point, cotangent, scale in zip(points, cotangents, scales, strict=True):
        moves = (abs(point) < np.inf) & (scale > 0)
        is_absent = isinstance(cotangent.type, DisconnectedType)
        directions.append(pt.zeros_like(point) if is_absent else pt.switch(moves, cotangent, 0))
        speed = abs(directions[-1]) / pt.switch(moves, scale, 1)
        speeds.append(pt.concatenate([speed.ravel(), [0.0]]).max())
    fastest = pt.stack(speeds).max()
    step = _STEP / pt.switch(fastest > 1e-290, fastest, 1)
    each = [
        function(*(x + offset * step * d for x, d in zip(points, directions, strict=True)))
        for offset in _STENCIL
    ]
    return [
        pt.add(
            *(
                w * pt.switch(abs(r) < np.inf, r, 0)
                for w, r in zip(_STENCIL.values(), results, strict=True)
            )
        )
        / step
        for results in zip(*each, strict=True)
    ]
