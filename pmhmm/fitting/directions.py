"""Parameters that are directions, whose posterior may lie across the two ends of their range."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.traversal import ancestors

from pmhmm._compat.pymc_internals import with_transforms
from pmhmm.angles.circular import CIRCULAR, mean_direction, wrap
from pmhmm.inputs.dists import is_distribution, parameters_of
from pmhmm.inputs.trial_values import is_fixed, trial_values
from pmhmm.ops.graphs.layout import Tensor

_CONCENTRATED = 0.3  # the length of the mean unit vector above which draws have a direction


class _Wrapped(CircularTransform):
    """Joins the ends of a uniform prior's range."""

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower, upper = inputs[-2:]
        return lower + (value - lower) % (upper - lower)


def _is_a_whole_turn(rv: Tensor) -> bool:
    if not isinstance(rv.owner.op, pm.Uniform):
        return False
    lower, upper = parameters_of(rv)
    widths = trial_values(upper - lower) if is_fixed(upper - lower) else []
    return bool(widths) and np.allclose(widths[0], 2 * np.pi, atol=0.01)


def _bounded_directions(model: pm.Model) -> list[Tensor]:
    """Find the mean directions with a uniform prior, which PyMC takes to end at its bounds."""
    dists = [v for v in ancestors(model.observed_RVs) if is_distribution(v)]
    means = set(
        ancestors(
            [parameters_of(v)[0] for v in dists if isinstance(v.owner.op, CIRCULAR)], model.free_RVs
        )
    )
    is_plain = {
        rv: getattr(model.rvs_to_transforms[rv], "name", "") == "interval" for rv in model.free_RVs
    }
    return [rv for rv in model.free_RVs if rv in means and is_plain[rv] and _is_a_whole_turn(rv)]


def on_the_circle(model: pm.Model) -> pm.Model:
    """Return the same model, in which every mean direction can pass ±π."""
    bounded = _bounded_directions(model)
    return with_transforms(model, {rv: _Wrapped() for rv in bounded}) if bounded else model


def direction_names(model: pm.Model) -> list[str]:
    """Name the free variables that are directions."""
    circular = [
        rv for rv in model.free_RVs if isinstance(model.rvs_to_transforms[rv], CircularTransform)
    ]
    return [rv.name for rv in circular + _bounded_directions(model)]


def unwrap(posterior: Any, model: pm.Model) -> None:
    """Move each direction's draws to within π of their mean, so that plain summaries are right."""
    moved = set()
    for name in (name for name in direction_names(model) if name in posterior):
        draws: xr.DataArray = posterior[name]
        sample = tuple(n for n, dim in enumerate(draws.dims) if dim in ("chain", "draw"))
        centre = np.expand_dims(mean_direction(draws.values, sample), sample)
        is_tight = np.cos(draws.values - centre).mean(axis=sample, keepdims=True) > _CONCENTRATED
        centre = wrap(centre, np.median(draws.values, sample, keepdims=True))  # where most are
        is_apart = is_tight & (np.abs(draws.values - centre) > np.pi)
        posterior[name] = draws.copy(
            data=np.where(is_apart, wrap(draws.values, centre), draws.values)
        )
        moved |= {model[name]} if is_apart.any() else set()
    stored = (each for each in model.deterministics if each.name in posterior)
    if names := [each.name for each in stored if moved.intersection(ancestors([each]))]:
        free = xr.Dataset({rv.name: posterior[rv.name] for rv in model.free_RVs})
        found = pm.compute_deterministics(free, var_names=names, model=model, progressbar=False)
        for name in names:
            posterior[name] = posterior[name].copy(data=found[name].values)


def cut_where_empty(angles: np.ndarray) -> np.ndarray:
    """Return directions on a line, cut at ±π or, if some lie across that, in their widest gap."""
    in_order = np.sort(wrap(angles), axis=None)
    gaps = np.diff(in_order, prepend=in_order[-1] - 2 * np.pi)
    first = in_order[0 if gaps[0] > gaps.max() / 4 else gaps.argmax()]
    return (wrap(angles) - first) % (2 * np.pi)
