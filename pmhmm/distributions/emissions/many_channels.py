"""The joint log density of many channels of one family, without a term for each channel and state.

In an exponential family it is a matrix product of the data's sufficient statistics with the
natural parameters. All that depends on the data alone is a constant of the compiled graph.
"""

from collections.abc import Callable
from math import prod
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import binomln, factln

from pmhmm.distributions.emissions.partial_vectors import partial_rows
from pmhmm.inputs.dists import parameters_of, without_checks
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.kernels.densities.exponential_family import IMPOSSIBLE
from pmhmm.ops.emissions.densities import LinearLogs, NormalLogs, in_blocks
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, lengths


class _Form(NamedTuple):
    """log p(y) = Σ statistic × natural parameter + `of_parameters` + `of_data`."""

    products: list[tuple[Tensor, Tensor]]  # (R, C) and finite; (K, C)
    of_parameters: Tensor | None
    of_data: Tensor  # −inf outside the support


def _log(x: Tensor) -> Tensor:
    """Its gradient at 0 is 0."""
    return pt.switch(pt.isneginf(pt.log(x)), -np.inf, pt.log(x))


def _poisson(y: Tensor, rate: Tensor) -> _Form:
    # Against a typical rate the terms stay small, however large the counts.
    typical = 1 + pt.maximum(y, 0).mean(axis=0)
    of_data = pt.switch(y < 0, -np.inf, y * pt.log(typical) - typical - factln(y))
    return _Form([(pt.maximum(y, 0), _log(rate) - pt.log(typical))], typical - rate, of_data)


def _binomial(y: Tensor, n: Tensor, p: Tensor) -> _Form:
    success, failure = (
        without_checks(guarded_logp(pm.Bernoulli.dist(p), pt.constant(outcome)))[0]
        for outcome in (1, 0)
    )
    is_possible = (y >= 0) & (y <= n)
    counts = [pt.switch(is_possible, count, 0) for count in (y, n - y)]
    of_data = pt.switch(is_possible, binomln(n, y), -np.inf)
    return _Form([(counts[0], success), (counts[1], failure)], None, of_data)


def _bernoulli(y: Tensor, p: Tensor) -> _Form:
    of_data = pt.switch((y < 0) | (y > 1), -np.inf, np.float64(0))
    return _binomial(y, pt.ones((), "float64"), p)._replace(of_data=of_data)


def _exponential(y: Tensor, scale: Tensor) -> _Form:
    is_possible = (y >= 0) & (y < np.inf)
    products = [(pt.switch(is_possible, y, 0), -1 / scale)]
    return _Form(products, -pt.log(scale), pt.switch(is_possible, np.float64(0), -np.inf))


def _gamma(y: Tensor, alpha: Tensor, scale: Tensor) -> _Form:
    products, _, of_data = _exponential(y, scale)
    logs = pt.log(pt.switch((y > 0) & (y < np.inf), y, 1))
    at_zero = pt.switch(pt.eq(alpha, 1), np.float64(0), -np.inf)
    products += [(logs, alpha - 1), (pt.eq(y, 0).astype("float64"), at_zero)]
    return _Form(products, -pt.gammaln(alpha) - alpha * pt.log(scale), of_data)


_FORMS: dict[type, Callable[..., _Form]] = {
    pm.Poisson: _poisson,
    pm.Bernoulli: _bernoulli,
    pm.Binomial: _binomial,
    pm.Exponential: _exponential,
    pm.Gamma: _gamma,
}


def _form_of(dist: Tensor) -> Callable[..., _Form] | None:
    return next((form for kind, form in _FORMS.items() if isinstance(dist.owner.op, kind)), None)


def suits(dist: Tensor) -> bool:
    """Whether `total_log_density` takes it: a family above, whose parameters do not vary by row."""
    if not (_form_of(dist) or isinstance(dist.owner.op, pm.Normal | pm.LogNormal)):
        return False
    shapes = [parameter.type.shape for parameter in parameters_of(dist)]
    trials = shapes[0][-2:-1] if isinstance(dist.owner.op, pm.Binomial) else ()
    return all(size == 1 for size in (*trials, *(n for shape in shapes for n in shape[:-2])))


def _linear(form: _Form, gaps: Tensor, shape: tuple[Tensor, Tensor]) -> Tensor:
    products = [(pt.switch(gaps, 0, x), _prepared(natural, shape)) for x, natural in form.products]
    if form.of_parameters is not None:
        is_seen, constants = (~gaps).astype("float64"), _prepared(form.of_parameters, shape)
        if (partial := partial_rows(gaps)) is not None and len(partial) == 0:
            is_seen, constants = is_seen[:, :1], constants.sum(axis=1, keepdims=True)
        products.append((is_seen, constants))
    statistics, natural = (pt.concatenate(each, axis=1) for each in zip(*products, strict=True))
    common = pt.switch(gaps, 0, form.of_data).sum(axis=1)
    return LinearLogs()(natural, in_blocks(statistics), common)


def _prepared(natural: Tensor, shape: tuple[Tensor, Tensor]) -> Tensor:
    finite = pt.switch(pt.isneginf(natural), np.float64(IMPOSSIBLE), natural)
    return expanded(guard_gradient(finite), shape)


def _normal(y: Tensor, gaps: Tensor, of_data: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    slopes, peaks = np.sqrt(0.5) / sigma, -pt.log(sigma) - np.log(2 * np.pi) / 2
    values, common = pt.switch(gaps, np.nan, y), pt.switch(gaps, 0, of_data).sum(axis=1)
    parameters = map(guard_gradient, (mu, slopes, peaks))
    return NormalLogs()(*parameters, in_blocks(values), common)


def total_log_density(dist: Tensor, value: Tensor, gaps: Tensor) -> Tensor:
    """Return (K, ..., T) from data (..., T, C), leaving out the cells in `gaps`."""
    *outer, channels = shape = broadcast(lengths(value), lengths(gaps))
    y, gaps = (expanded(x, shape).reshape((prod(outer), channels)) for x in (value, gaps))
    y, given = y.astype("float64"), parameters_of(dist)
    # Indexing, unlike a reshape, leaves a matrix as it is, with any sigmoid still in sight.
    parameters = [pt.atleast_2d(x[(0,) * (x.ndim - 2)] if x.ndim > 2 else x) for x in given]
    parameters = [x if x.dtype == "float64" else x.astype("float64") for x in parameters]
    by_state = (broadcast(*map(lengths, parameters))[0], channels)
    if form := _form_of(dist):
        logs = _linear(form(y, *parameters), gaps, by_state)
    else:
        of_data = pt.zeros_like(y)
        if isinstance(dist.owner.op, pm.LogNormal):
            is_possible = (y > 0) & (y < np.inf)
            y = pt.log(pt.switch(is_possible, y, 1))
            of_data = pt.switch(is_possible, -y, -np.inf)
        logs = _normal(y, gaps, of_data, *(expanded(x, by_state) for x in parameters))
    extra = (1,) * (max(x.ndim for x in given) - 2 - len(outer))
    return logs.reshape((by_state[0], *extra, *outer))
