"""Point masses in a continuous emission: `DiracDelta`, hurdles, inflated laws and `pm.Censored`.

A probability cannot be set against a density, which changes with the unit of measurement. So at a
value where any state has an atom only the atoms count, and elsewhere only the densities.
"""

from functools import reduce
from operator import or_

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmhmm._compat.pymc_internals import ANY_MIXTURE
from pmhmm.inputs.dists import leaves_of, parameters_of, unwrapped, without_checks
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.intervals import log_sum
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.survival import safe_log

_NOTHING = np.float64(-np.inf)


def _is(dist: Tensor, kind: type) -> bool:
    return isinstance(dist.owner.op, kind)


def has_atoms(dist: Tensor) -> bool:
    """Whether any value has a probability of its own."""
    return any(_is(leaf, pm.DiracDelta) or _is(leaf, pm.Censored) for leaf in leaves_of(dist))


def _may_be_positive(weights: Tensor) -> Tensor:
    """Where the atoms are must not depend on a parameter, so only a constant 0 removes one."""
    is_fixed = all(isinstance(root, Constant) for root in graph_inputs([weights]))
    return weights > 0 if is_fixed else pt.constant(np.ones(1, bool))


def _finite_bounds(censored: Tensor) -> dict[str, Tensor]:
    bounds = zip(("lower", "upper"), parameters_of(censored)[1:], strict=True)
    return {n: b for n, b in bounds if not (isinstance(b, Constant) and np.isinf(b.data).all())}


def _is_atom(dist: Tensor, value: Tensor) -> Tensor:
    dist, nowhere = unwrapped(dist), pt.zeros_like(value, "bool")
    if _is(dist, pm.DiracDelta):
        return pt.eq(value, parameters_of(dist)[0])
    if _is(dist, pm.Censored):
        at_bounds = [pt.eq(value, bound) for bound in _finite_bounds(dist).values()]
        return reduce(or_, at_bounds, _is_atom(parameters_of(dist)[0], value)) & ~pt.isinf(value)
    if not (_is(dist, ANY_MIXTURE) and has_atoms(dist)):
        return nowhere
    weights, *components = parameters_of(dist)
    used = _may_be_positive(weights)
    if len(components) == 1:
        return (_is_atom(components[0], value[..., None]) & used).any(axis=-1)
    flags = (used[..., n if used.type.shape[-1] != 1 else 0] for n in range(len(components)))
    return reduce(or_, (_is_atom(c, value) & u for c, u in zip(components, flags, strict=True)))


def atom_indicator(dist: Tensor, value: Tensor) -> Tensor:
    """Return 1 where the distribution has an atom, and 0 elsewhere."""
    return _is_atom(dist, value).astype("float64")


def _mixed(dist: Tensor, value: Tensor, of_atoms: bool) -> Tensor:
    """Mix the components' atoms, or their densities. One that is -inf leaves the gradient alone."""
    weights, *components = parameters_of(dist)
    part, rules = log_atom if of_atoms else log_density_off_atoms, []

    def weighted(component: Tensor, x: Tensor, weight: Tensor) -> Tensor:
        logs, own = without_checks(part(component, x))
        rules.extend(own)
        return guard_gradient(logs) + safe_log(weight)

    if len(components) == 1:
        total = log_sum(pt.moveaxis(weighted(components[0], value[..., None], weights), -1, 0))
    else:
        terms = [
            weighted(component, value, weights[..., n])
            for n, component in enumerate(components)
            if (has_atoms(component) if of_atoms else not _is(component, pm.DiracDelta))
        ] or [pt.full_like(value, _NOTHING, "float64")]
        total = terms[0] if len(terms) == 1 else log_sum(pt.stack(pt.broadcast_arrays(*terms)))
    is_simplex = pt.all(weights >= 0) & pt.all(pt.isclose(weights.sum(axis=-1), 1))
    rules.append(Rule(is_simplex, "0 <= weights <= 1, sum(weights) == 1"))
    return with_parameter_checks(total, rules, is_logp=True)


def log_atom(dist: Tensor, value: Tensor) -> Tensor:
    """Return log Pr(X = `value`). `log_density_off_atoms` checks the parameters."""
    dist = unwrapped(dist)
    if not has_atoms(dist):
        return pt.full_like(value, _NOTHING, "float64")
    if _is(dist, pm.DiracDelta):
        return pt.switch(_is_atom(dist, value), np.float64(0), _NOTHING)
    if _is(dist, ANY_MIXTURE):
        return _mixed(dist, value, of_atoms=True)
    base, lower, upper = parameters_of(dist)
    logs = pt.switch((lower < value) & (value < upper), log_atom(base, value), _NOTHING)
    for side, bound in _finite_bounds(dist).items():
        at = pt.switch(pt.isinf(bound), np.float64(1), bound)
        tail = without_checks((pm.logcdf if side == "lower" else pm.logccdf)(base, at))[0]
        if side == "upper" and has_atoms(base):
            tail = pt.logaddexp(tail, log_atom(base, at))
        logs = pt.switch(pt.eq(value, bound) & ~pt.isinf(bound), guard_gradient(tail), logs)
    return logs


def log_density_off_atoms(dist: Tensor, value: Tensor) -> Tensor:
    """Return the log density of the distribution's continuous part."""
    inner = unwrapped(dist)
    if _is(inner, pm.DiracDelta):
        return pt.full_like(value, _NOTHING, "float64")
    if _is(inner, pm.Censored):
        base, lower, upper = parameters_of(inner)
        logs, rules = without_checks(log_density_off_atoms(base, value))
        logs = pt.switch((lower < value) & (value < upper), logs, _NOTHING)
        logs = with_parameter_checks(logs, rules, is_logp=True)
        return check_parameters(logs, lower <= upper, msg="lower_bound <= upper_bound")
    is_positive_everywhere = all(_is(x, pm.Normal) or _is(x, pm.StudentT) for x in leaves_of(inner))
    if _is(inner, ANY_MIXTURE) and not is_positive_everywhere:
        return _mixed(inner, value, of_atoms=False)
    return guarded_logp(dist, value)
