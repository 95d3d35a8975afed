"""Keeping a distribution that is an argument recognisable until its logp is asked for.

Before it asks, PyMC replaces `pm.Censored`, `CustomDist` and their like by the graphs inside them.
Then neither their point masses nor their parameters could be found. It also replaces a
`pm.MvNormal` that was given `tau` by another distribution, which takes no axis for the state.
"""

from copy import copy

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.type import RandomType

from pmhmm._compat.versions import idle_rng
from pmhmm.inputs.dists import is_distribution
from pmhmm.ops.graphs.layout import Tensor


def _is_inverse(matrix: Tensor) -> bool:
    return matrix.owner is not None and matrix.owner.op == pt.linalg.inv(matrix).owner.op


def _with_inlining(dist: Tensor, is_allowed: bool) -> Tensor:
    if not is_distribution(dist) or dist.name:
        return dist
    node = dist.owner
    op, inputs = node.op, [_with_inlining(each, is_allowed) for each in node.inputs]
    if isinstance(op, pm.MvNormal) and _is_inverse(cov := inputs[-1]):
        inputs[-1] = (cov + cov.mT) / 2
    if getattr(type(op), "inline_logprob", False) and op.inline_logprob != is_allowed:
        op = copy(op)
        op.inline_logprob = is_allowed
    elif inputs == node.inputs:
        return dist
    return op.make_node(*inputs).outputs[dist.index]


def sealed(argument: Tensor) -> Tensor:
    """Return the argument in a form that PyMC leaves alone."""
    return _with_inlining(argument, False)


def unsealed(argument: Tensor) -> Tensor:
    """Undo `sealed`."""
    return _with_inlining(argument, True)


def never_drawn(argument: Tensor) -> Tensor:
    """Return a distribution that only stands for its law, as a NaN parameter would stop a draw."""
    if isinstance(argument.type, RandomType):
        return idle_rng()
    if not is_distribution(argument) or argument.name:
        return argument
    node = argument.owner
    return node.op.make_node(*map(never_drawn, node.inputs)).outputs[argument.index]
