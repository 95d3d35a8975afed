"""One long loop over all rows of a panel, since a loop over a short series does not vectorise."""

from functools import cache

from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Reshape

from pmhmm.ops.graphs.layout import Tensor, is_data, lengths
from pmhmm.ops.graphs.shortcuts import Shortcut

_LONG = 256  # rows


class _KeepsItsAxes(Exception):
    """A term has to be broadcast over series or steps, or is not made elementwise."""


def series_end_to_end(by_state: Tensor) -> Tensor:
    """Reshape (K, ..., T) to (K, R), and if it helps compute the elementwise steps above so too."""
    flat = by_state.reshape((lengths(by_state)[0], -1))
    # With a length that can change, a flat loop would not notice data of the wrong shape.
    is_short = by_state.ndim > 2 and (by_state.type.shape[-1] or _LONG) < _LONG
    return Shortcut(_lifted)(flat) if is_short else flat


def _lifted(flat: Tensor) -> Tensor:
    if flat.owner is None or not isinstance(flat.owner.op, Reshape):
        return flat
    whole = flat.owner.inputs[0]

    @cache
    def flattened(variable: Tensor) -> Tensor:
        node, repeats = variable.owner, variable.type.broadcastable[1:]
        if all(repeats):
            return variable.dimshuffle(0, "x")
        if variable.type.shape[1:] != whole.type.shape[1:]:
            raise _KeepsItsAxes
        if node and isinstance(node.op, Elemwise) and len(node.outputs) == 1:
            return node.op(*map(flattened, node.inputs))
        if node and isinstance(node.op, CheckAndRaise):
            return node.op(flattened(node.inputs[0]), *node.inputs[1:])
        if node and not (isinstance(node.op, Reshape) or is_data(variable)):
            raise _KeepsItsAxes
        return variable.reshape((lengths(variable)[0], -1))

    # All or nothing, because `guard_gradient` does not reach past a reshape.
    try:
        return flat.type.filter_variable(flattened(whole))
    except _KeepsItsAxes:
        return flat
