"""Letting a `pm.CustomDist(dist=...)` take other parameters than those it was first made with.

PyMC cannot rebuild one for parameters of another shape, and resizes it with its first parameters.
It makes a class for each such distribution, so mending that class touches no other.
"""

import inspect
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.pytensorf import collect_default_updates
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.utils import normalize_size_param

from pmhmm._compat.private_names import private, reaching_into

_resizing = private("pymc.distributions.shape_utils", "_change_dist_size")


def _resized(op: Any, rv: Any, new_size: Any, expand: bool) -> Any:
    kept = tuple(rv.shape)[: rv.ndim - op.ndim_supp] if expand else ()
    size = pt.as_tensor((*new_size, *kept), dtype="int64", ndim=1)
    return op.rv_op(*op.dist_params(rv.owner), size=size)


def _mend(op: Any) -> None:
    kind = type(op)
    with reaching_into("pymc"):
        dist = inspect.getclosurevars(_resizing.dispatch(kind)).nonlocals.get("dist")
        if dist is None:
            raise AttributeError("a CustomDist's function cannot be found")
    inputs, outputs = (side.split(",[rng]")[0] for side in op.extended_signature.split("->"))

    def rv_op(*parameters: Any, size: Any = None, rng: Any = None) -> Any:
        size = normalize_size_param(size)
        inner = [v.type() if isinstance(v, pt.TensorVariable) else v for v in (size, *parameters)]
        drawn = dist(*inner[1:], inner[0])
        updates = collect_default_updates(inputs=inner, outputs=[drawn])
        rngs = ",[rng]" * len(updates)
        made = kind(
            inputs=[*inner, *updates],
            outputs=[drawn, *updates.values()],
            extended_signature=f"{inputs}{rngs}->{outputs}{rngs}",
        )
        return made(size, *parameters, *(updates if rng is None or len(updates) != 1 else [rng]))

    kind.rv_op = staticmethod(rv_op)
    _resizing.register(kind)(_resized)


def make_rebuildable(dist: Any) -> None:
    """Mend each unnamed `CustomDist` that goes into a distribution."""
    for op in (v.owner.op for v in ancestors([dist]) if v.owner and v.name is None):
        if isinstance(op, CustomSymbolicDistRV) and not hasattr(op, "rv_op"):
            _mend(op)
