"""Undoing label switching."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm._compat.versions import has_groups, set_group
from pmhmm.fitting.directions import cut_where_empty, direction_names
from pmhmm.fitting.labels.matching import match_states
from pmhmm.fitting.labels.permutations import StateAxes, permuted
from pmhmm.fitting.labels.state_axes import state_axes
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.selection import analyse


def sort_key(fit: Fit, by: Any, axes: Callable[[], dict[Tensor, StateAxes]]) -> np.ndarray:
    """Return (draws, K)."""
    if callable(by):
        key = by(fit.draws.source)
        key = key.transpose(*fit.draws.dims, ...) if isinstance(key, xr.DataArray) else key
        if np.shape(key) != (*fit.draws.shape, fit.regimes.count):
            wanted = (*fit.draws.shape, fit.regimes.count)
            raise ValueError(f"by returned shape {np.shape(key)}, but must return {wanted}.")
        return np.reshape(np.asarray(key), (-1, fit.regimes.count))
    if not isinstance(by, str) or not {by, fit.model.name_for(by)} & fit.model.named_vars.keys():
        raise ValueError(f"by is {by!r}, but must be a function or name a variable of the model.")
    variable = fit.model[by]
    values = fit.draws.of(variable)
    values = cut_where_empty(values) if variable.name in direction_names(fit.model) else values
    own = tuple(
        axis for axis in range(-variable.ndim, 0) if values.shape[axis] == fit.regimes.count
    )
    if len(own) > 1:
        own = axes().get(variable, StateAxes(own[-1:])).axes
    if not own:
        raise ValueError(f"by is {by!r}, which has no axis for the {fit.regimes.count} states.")
    key = values.diagonal(0, *own[-2:]) if len(own) > 1 else np.moveaxis(values, own[0], -1)
    return key.reshape(len(values), -1, fit.regimes.count)[:, 0]


def _permuted(
    fit: Fit, axes: dict[Tensor, StateAxes], orders: np.ndarray
) -> dict[Tensor, np.ndarray]:
    """Return the new draws of each variable that changes, Deterministics included."""
    free = fit.graph.free
    changed = {rv: free[rv].copy() for rv, own in axes.items() if own != StateAxes()}
    for order in np.unique(orders, axis=0):
        alike = (orders == order).all(axis=1)
        moved = permuted(
            {rv: free[rv][alike] for rv in changed}, {v: axes[v] for v in changed}, order
        )
        for rv, values in changed.items():
            values[alike] = moved[rv]
    stored = [v for v in fit.model.deterministics if v.name in fit.draws.source]
    if derived := [v for v in stored if changed.keys() & set(fit.graph.leaves([v]))]:
        outputs = fit.graph.cut(derived)
        fit.graph.free |= changed
        evaluate = fit.graph.compile(("derived", *(v.name for v in derived)), lambda: outputs)
        each = zip(*(evaluate(number) for number in fit.numbers()), strict=True)
        changed |= dict(zip(derived, map(np.stack, each), strict=True))
    return changed


@public
def relabel(
    idata: Any,
    by: str | Callable[[Any], Any] | None = None,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    progressbar: bool = True,
) -> Any:
    """Return a copy of a result with the states in one order across chains and draws.

    Every variable indexed by state is permuted, both axes of `P` included, and Deterministics are
    computed anew. Stored values on the sampler's unconstrained scale are dropped if they change.
    On a grid only the regimes have labels. A `ConjugateHMM` and the models for counts have none,
    and come back as they are.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    by : str or callable, optional
        The variable to sort ascending: its first entry for each state, or its diagonal if it has
        two state axes. Or a function of the posterior that gives one number per draw and state.
        By default states are matched by where in the data they are probable, and ordered by the
        mean of those data.

    Returns
    -------
    The same kind of object as `idata`
    """
    source = Source(model, var_name, observed, data, series, progressbar)
    fit = analyse("relabel", idata, source).fit
    axes = cache(lambda: state_axes(fit))
    if fit.regimes.count == 1 or not fit.parts.has_labels:
        orders = np.tile(np.arange(fit.regimes.count), (len(fit.draws), 1))
    elif by is None:
        orders = match_states(fit).orders
    else:
        orders = sort_key(fit, by, axes).argsort(1, kind="stable")
    return relabelled(idata, fit, axes, orders)


def relabelled(
    idata: Any, fit: Fit, axes: Callable[[], dict[Tensor, StateAxes]], orders: np.ndarray
) -> Any:
    """Return a copy in which each draw's state k is what its state `orders[draw, k]` was."""
    is_changed = (orders != np.arange(fit.regimes.count)).any()
    changed = _permuted(fit, axes(), orders) if is_changed else {}
    old = fit.draws.source
    posterior: Any = old.copy(deep=True) if isinstance(old, xr.Dataset) else dict(old)
    for variable, values in changed.items():
        posterior[variable.name] = fit.draws.as_stored(variable, values)
        unconstrained = fit.model.rvs_to_values.get(variable, variable).name
        if unconstrained != variable.name and unconstrained in posterior:
            del posterior[unconstrained]
    if not has_groups(idata):
        return xr.DataTree(posterior) if isinstance(idata, xr.DataTree) else posterior
    result = idata.copy(deep=True) if isinstance(idata, xr.DataTree) else idata.copy()
    set_group(result, "posterior", posterior)
    return result
