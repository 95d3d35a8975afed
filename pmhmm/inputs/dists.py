"""PyMC distributions as arguments."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import (
    SymbolicRandomVariable,
    inline_symbolic_random_variable,
    support_point,
)
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.shape_utils import change_dist_size, rv_size_is_none
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from pmhmm._compat.custom_dists import make_rebuildable
from pmhmm._compat.pymc_internals import ANY_MIXTURE, print_name
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor, substituted


def is_distribution(value: Any) -> bool:
    """Whether this is the direct result of a `.dist()` call or a named variable."""
    node = value.owner if isinstance(value, pt.TensorVariable) else None
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def parameters_of(dist: Tensor) -> list[Tensor]:
    """Return `dist_params`, or all tensor inputs where PyMC lacks that, as for `pm.Truncated`."""
    node = dist.owner
    if getattr(node.op, "extended_signature", "") is None:
        return [each for each in node.inputs if isinstance(each, pt.TensorVariable)]
    return list(node.op.dist_params(node))


def check_unnamed(dist: Any, name: str) -> None:
    """Raise unless this is an unnamed `.dist()`."""
    model = pm.Model.get_context(error_if_none=False)
    if model is not None and isinstance(dist, pt.TensorVariable) and dist in model.basic_RVs:
        raise ValueError(
            f"{name} is the named variable {dist.name!r}, which is already registered in the "
            "model. Pass an unnamed distribution, as in `pm.Poisson.dist(rate)`."
        )
    if not is_distribution(dist):
        raise TypeError(
            f"{name} must be a distribution made with `.dist()`, as in `pm.Poisson.dist(rate)`, "
            f"but is of type {type(dist).__name__}."
        )


def is_logit_normal(dist: Tensor) -> bool:
    """PyMC makes it a `CustomDist`, so it has no class of its own to test for."""
    op = dist.owner.op
    return isinstance(op, CustomSymbolicDistRV) and print_name(op) == "LogitNormal"


def unwrapped(dist: Tensor) -> Tensor:
    """Return the distribution that a `CustomDist(dist=...)` merely passes on, or else itself."""
    node = dist.owner
    if not (isinstance(node.op, CustomSymbolicDistRV) and node.op.inline_logprob):
        return dist
    inner = inline_symbolic_random_variable.transform(None, node)[dist.index]
    return unwrapped(inner) if is_distribution(inner) else dist


def leaves_of(dist: Tensor) -> list[Tensor]:
    """Return the distributions that a mixture or hurdle is made of, or else the one itself."""
    inner = unwrapped(dist)
    if not isinstance(inner.owner.op, ANY_MIXTURE):
        return [inner]
    return [
        leaf for part in inner.owner.op.dist_params(inner.owner)[1:] for leaf in leaves_of(part)
    ]


def called(function: Callable[..., Any], name: str, *arguments: Tensor) -> Any:
    """Call a user's function that makes a distribution, which may happen more than once."""
    with (
        pm.Model(model=None) if pm.Model.get_context(error_if_none=False) else nullcontext() as own
    ):
        made = function(*arguments)
    if own is not None and own.named_vars:
        raise ValueError(
            f"{name} declares {list(own.named_vars)}. Declare priors and Deterministics outside "
            "the function, and use them inside."
        )
    return made


def without_checks(logp: Tensor) -> tuple[Tensor, list[Rule]]:
    """Split a logp into its formula and its conditions on parameters.

    Left in place, a broken condition would only rule out one state, or go unseen at a gap.
    """
    rules = []
    while logp.owner is not None:
        op, (inner, *rest) = logp.owner.op, logp.owner.inputs
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            rules += [Rule(pt.as_tensor(holds), op.msg) for holds in rest]
        elif not isinstance(op, Alloc):
            break
        logp = inner
    return logp, rules


def resized(dist: Tensor, size: Any, expand: bool = False) -> Tensor:
    """`change_dist_size`, safe for a distribution whose parameters have been replaced."""
    make_rebuildable(dist)
    return change_dist_size(dist, size, expand)


def _single_axes(dist: Tensor, event_ndim: int) -> list[int]:
    """Return the batch axes, counted from the end, whose length is always 1."""
    batch = list(dist.shape)[: dist.ndim - event_ndim]
    with exclusively(cxx=""):
        sizes = constant_fold(batch, raise_not_constant=False) if batch else ()
    return [
        n - len(sizes)
        for n, size in enumerate(sizes)
        if not isinstance(size, Variable) and size == 1
    ]


def central_value(dist: Tensor) -> Tensor | None:
    """Return a typical value, in a graph that holds no random variable, if there is one."""
    node = dist.owner
    if isinstance(node.op, MixtureRV):
        _, *components = node.op.dist_params(node)
        value = central_value(components[0])
        return value if value is None or len(components) > 1 else value[..., 0]
    if isinstance(node.op, CustomSymbolicDistRV):
        return support_point(dist)
    if not isinstance(node.op, RandomVariable):
        return None
    return support_point(node.op.make_node(node.inputs[0], None, *node.inputs[2:]).default_output())


def _custom_parameters(dist: Tensor) -> list[Tensor]:
    if not is_distribution(dist) or dist.name:
        return []
    own = parameters_of(dist)
    if isinstance(dist.owner.op, CustomSymbolicDistRV):
        return [each for each in own if not isinstance(each, Constant)]
    return [each for inner in own for each in _custom_parameters(inner)]


def applied(function: Callable[..., Tensor], dist: Tensor, *values: Tensor) -> Tensor:
    """Call `pm.logp` or its like. For a `CustomDist` PyMC would copy the parameters' graphs."""
    if not (apart := {each: each.type() for each in _custom_parameters(dist)}):
        return function(dist, *values)
    found = function(substituted([dist], apart)[0], *values)
    return substituted([found], {dummy: each for each, dummy in apart.items()})[0]


def evaluated(
    function: Callable[..., Tensor], dist: Tensor, values: Sequence[Tensor], event_ndim: int
) -> tuple[Tensor, list[Rule]]:
    """Return `pm.logp` or its like, with all the value's batch axes, and its conditions apart.

    A distribution with a size of its own, as wrappers have, does not broadcast its axes of length 1
    against a value. It does take further leading axes, so those of the value are moved there.
    """
    value = values[0]  # any others have its shape
    ndim, op = value.ndim - event_ndim, dist.owner.op
    is_plain = isinstance(op, RandomVariable) and rv_size_is_none(op.size_param(dist.owner))
    single = [] if is_plain else _single_axes(dist, event_ndim)
    moved = [ndim + n for n in single if ndim + n >= 0 and value.type.shape[ndim + n] != 1]
    if not moved or dist.ndim > value.ndim:
        terms, rules = without_checks(applied(function, dist, *values))
        return pt.atleast_Nd(guard_gradient(terms), n=ndim), rules
    order = [*moved, *("x" if n in moved else n for n in range(value.ndim))]
    terms, rules = without_checks(applied(function, dist, *(v.dimshuffle(order) for v in values)))
    terms = pt.atleast_Nd(guard_gradient(terms), n=len(moved) + ndim)
    terms = pt.specify_broadcastable(terms, *(len(moved) + n for n in moved))
    back = [moved.index(n) if n in moved else len(moved) + n for n in range(ndim)]
    return terms.dimshuffle(back), rules
