"""Stan's draws as an ArviZ result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm._compat.versions import set_group
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.trial_values import known_shape

Arrays = dict[str, np.ndarray]  # each (chain, draw, ...)

# ArviZ's name and type for each of the sampler's statistics.
_STATISTICS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
}


def to_arviz(
    fit: Any, *, model: pm.Model | None = None, rename: Mapping[str, str] | None = None
) -> Any:
    """Return Stan's draws as an ArviZ result, with ``log_lik`` as its pointwise log-likelihood.

    Parameters
    ----------
    fit : cmdstanpy's CmdStanMCMC, PyStan's Fit, or a dict of arrays of shape (chain, draw, ...)
    model : pm.Model, optional
        The same model in PyMC. The posterior then holds only that model's variables, with its
        dims and coords, and can be given to `pmhmm.state_probs`, the plots and the rest.
    rename : dict, optional
        New names for Stan's variables, where the model has others.

    Examples
    --------
    >>> import numpy as np, pmhmm
    >>> idata = pmhmm.stan.to_arviz({"rate": np.ones((4, 100, 3))})
    >>> idata.posterior["rate"].dims
    ('chain', 'draw', 'rate_dim_0')
    """
    import arviz as az  # slow to import, and only needed here

    with errors_named_after("to_arviz"):
        draws = _renamed(_read(fit), rename or {})
        statistics: Arrays = {
            name: draws.pop(column).astype(kind)
            for column, (name, kind) in _STATISTICS.items()
            if column in draws
        }
        pointwise = {"log_lik": draws.pop("log_lik")} if "log_lik" in draws else {}
        if model is not None:
            draws, pointwise = _parameters(draws, model), _as_observed(pointwise, model)
    result = az.InferenceData() if az.__version__.startswith("0.") else xr.DataTree()
    groups = {"posterior": draws, "sample_stats": statistics, "log_likelihood": pointwise}
    for name, arrays in groups.items():
        if arrays:
            set_group(result, name, _dataset(arrays, model))
    return result


def _read(fit: Any) -> Arrays:
    if hasattr(fit, "method_variables") and hasattr(fit, "chains"):
        # cmdstanpy lays chains end to end. Its statistics are (draw, chain), with any saved warmup.
        kept = fit.num_draws_sampling
        draws = {name: values[-kept:].T for name, values in fit.method_variables().items()}
        for name, values in fit.stan_variables().items():
            draws[name] = values.reshape(fit.chains, kept, *values.shape[1:])
        return draws
    if hasattr(fit, "sample_and_sampler_param_names"):
        # PyStan interleaves the chains on a last axis.
        shapes = dict.fromkeys(fit.sample_and_sampler_param_names, ())
        shapes |= dict(zip(fit.param_names, fit.dims, strict=True))
        sample = (fit["lp__"].size // fit.num_chains, fit.num_chains)
        warmup = -(-fit.num_warmup // fit.num_thin) if fit.save_warmup else 0
        return {
            name: np.moveaxis(fit[name].reshape(*shape, *sample), (-1, -2), (0, 1))[:, warmup:]
            for name, shape in shapes.items()
        }
    if not isinstance(fit, Mapping):
        raise TypeError(
            "fit must be what `sample` returns in cmdstanpy or PyStan, or a dict of arrays, but is "
            f"of type {type(fit).__name__}."
        )
    draws = {name: np.asarray(values) for name, values in fit.items()}
    leading = {values.shape[:2] for values in draws.values()}
    if len(leading) != 1 or len(leading.pop()) != 2:
        found = {name: values.shape for name, values in draws.items()}
        raise ValueError(f"the shapes are {found}, but all must begin with one (chain, draw).")
    return draws


def _renamed(draws: Arrays, rename: Mapping[str, str]) -> Arrays:
    if unknown := [name for name in rename if name not in draws]:
        raise ValueError(f"rename has {unknown}, but the fit has only {list(draws)}.")
    renamed = {rename.get(name, name): values for name, values in draws.items()}
    if len(renamed) < len(draws):
        raise ValueError(f"rename, {dict(rename)}, gives two variables the same name.")
    return renamed


def _suits(values: np.ndarray, variable: Any) -> bool:
    shape, expected = values.shape[2:], known_shape(variable)
    return len(shape) == len(expected) and all(
        wanted in (None, length) for length, wanted in zip(shape, expected, strict=True)
    )


def _parameters(draws: Arrays, model: pm.Model) -> Arrays:
    variables = [rv for rv in (*model.free_RVs, *model.deterministics) if rv.name in draws]
    if not variables:
        raise ValueError(
            f"the model's variables are {[rv.name for rv in model.free_RVs]}, and Stan's are "
            f"{list(draws)}. Match them with `rename={{stan_name: model_name}}`."
        )
    for rv in variables:
        if not _suits(draws[rv.name], rv):
            raise ValueError(
                f"{rv.name!r} has shape {draws[rv.name].shape[2:]} in Stan but {known_shape(rv)} "
                "in the model."
            )
    return {rv.name: draws[rv.name] for rv in variables}


def _as_observed(pointwise: Arrays, model: pm.Model) -> Arrays:
    """Name the terms as `pmhmm.log_likelihood` would, so that `az.compare` can pair results."""
    observed = model.observed_RVs
    if pointwise and len(observed) == 1 and _suits(pointwise["log_lik"], observed[0]):
        return {observed[0].name: pointwise["log_lik"]}
    return pointwise


def _dataset(arrays: Arrays, model: pm.Model | None) -> xr.Dataset:
    named, labels = ({}, {}) if model is None else (model.named_vars_to_dims, model.coords)
    variables, coords = {}, {}
    for name, values in arrays.items():
        own = named.get(name) or [None] * (values.ndim - 2)
        dims = ("chain", "draw", *(dim or f"{name}_dim_{n}" for n, dim in enumerate(own)))
        variables[name] = (dims, values)
        for dim, length in zip(dims, values.shape, strict=True):
            coords[dim] = np.arange(length) if labels.get(dim) is None else list(labels[dim])
    return xr.Dataset(variables, coords)
