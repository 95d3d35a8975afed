"""`pm.Minibatch`, which takes random elements along the first axis."""

from pymc.data import MinibatchOp
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors

from pmhmm.ops.graphs.layout import Tensor


def minibatches_in(tensors: list[Tensor]) -> dict[Tensor, Tensor]:
    """Return each minibatch in these graphs, with the whole that it is taken from."""
    made = (v for v in ancestors(tensors) if v.owner and isinstance(v.owner.op, MinibatchOp))
    return {batch: batch.owner.inputs[batch.index] for batch in made}


def without_total_size(rv: Tensor) -> Tensor:
    """Return the variable itself, which `total_size` wraps in an Op that scales its logp."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, MinibatchRandomVariable) else rv
