"""Giving the states one order after sampling, except where their priors have given them one."""

import warnings
from typing import Any

import numpy as np
import pymc as pm

from pmhmm.fitting.convergence import R_HAT_LIMIT, convergence
from pmhmm.fitting.labels.matching import match_states
from pmhmm.fitting.labels.relabelling import relabelled, sort_key
from pmhmm.fitting.labels.state_axes import exchangeable_blocks, state_axes
from pmhmm.fitting.modes.surface import interpreted
from pmhmm.inputs.errors import PmhmmWarning, warn
from pmhmm.posterior.binding.arguments import Source
from pmhmm.posterior.binding.draws import posterior_of
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.lookup import chains_of, mixture_weights
from pmhmm.posterior.families.selection import analyse

_FIRST_LOOK = 25  # draws from each chain


def single_chains(model: pm.Model) -> list[str]:
    """Name the observed pmhmm variables that are not mixtures."""
    observed = dict.fromkeys(model.observed_RVs)
    return [rv.name for rv in observed if chains_of(rv) and mixture_weights(rv) is None]


def check_order_by(order_by: Any, model: pm.Model) -> None:
    """Refuse what cannot order the states, before any time is spent."""
    if order_by is None or callable(order_by):
        return
    names = [v.name for v in (*model.free_RVs, *model.deterministics)]
    if not isinstance(order_by, str) or not {order_by, model.name_for(order_by)} & {*names}:
        raise ValueError(f"order_by is {order_by!r}, but must be a function or one of {names}.")
    if model[order_by].ndim == 0:
        raise ValueError(f"order_by is {order_by!r}, which has no axis for the states.")


def _within(blocks: list[np.ndarray], orders: np.ndarray) -> np.ndarray:
    """Keep of each draw's order only what it says about states in the same block."""
    ranks, found = orders.argsort(axis=1), np.empty_like(orders)
    for block in blocks:
        found[:, block] = block[ranks[:, block].argsort(axis=1)]
    return found


def _wanted_orders(idata: Any, fit: Fit, order_by: Any) -> np.ndarray:
    if order_by is not None:
        return sort_key(fit, order_by, lambda: state_axes(fit)).argsort(1, kind="stable")
    # Chains that began in one mode seldom switch, so a few draws usually settle it.
    step = max(fit.draws.shape[-1] // _FIRST_LOOK, 1)
    some = posterior_of(idata).isel(draw=slice(None, None, step))  # type: ignore[union-attr]
    orders = match_states(analyse("relabel", some, Source(fit.model, fit.name)).fit).orders
    if (orders == orders[0]).all():
        mixing = convergence(idata, [rv.name for rv in fit.graph.free], with_ess=False)
        if mixing is None or mixing.r_hat < R_HAT_LIMIT:
            return np.tile(orders[0], (len(fit.draws), 1))
    return match_states(fit).orders


def _ordered(idata: Any, model: pm.Model, name: str, order_by: Any) -> Any:
    fit = Fit(idata, Source(model, name, progressbar=False))
    if not fit.parts.has_labels or fit.regimes.count == 1:
        return idata
    fit = analyse("relabel", idata, Source(model, name, progressbar=False)).fit
    if isinstance(order_by, str) and len(single_chains(model)) > 1:
        sources = fit.graph.leaves([model[order_by]])
        order_by = order_by if fit.graph.free.keys() & set(sources) else None
    orders = _wanted_orders(idata, fit, order_by)
    if (orders == np.arange(fit.regimes.count)).all():
        return idata
    try:
        with warnings.catch_warnings(action="error", category=PmhmmWarning):
            axes = state_axes(fit)
        allowed = _within(exchangeable_blocks(fit, axes), orders)
    except (ValueError, PmhmmWarning):  # the model itself tells its states apart
        axes, allowed = {}, np.sort(orders, axis=1)
    if order_by is not None and (allowed != orders).any():
        warn(f"The priors or the model tell states of {name!r} apart, so those keep their numbers.")
    return relabelled(idata, fit, lambda: axes, allowed)


def in_one_order(idata: Any, model: pm.Model, order_by: Any) -> Any:
    """Return the result with each variable's states in order, or else as it is, with a warning."""
    for name in single_chains(model):
        try:
            with interpreted():
                idata = _ordered(idata, model, name, order_by)
        except ValueError as error:  # as when `var_names` left a parameter out
            warn(f"The states of {name!r} were not put in order, as {error}")
    return idata
