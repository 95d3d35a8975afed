"""Stan's draws as an ArviZ result."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm._compat.versions import set_group
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.trial_values import known_shape
from pmhmm.stan.declarations import with_declared_type
from pmhmm.stan.fits import Arrays, read_fit
from pmhmm.stan.labels import SAMPLE, Labels
from pmhmm.stan.observations import Outcome, Pairing, read_data

Groups = dict[str, dict[str, xr.DataArray]]

# ArviZ's name and type for each of Stan's statistics.
_STATISTICS = {
    "lp__": ("lp", float),
    "accept_stat__": ("acceptance_rate", float),
    "stepsize__": ("step_size", float),
    "treedepth__": ("tree_depth", int),
    "n_leapfrog__": ("n_steps", int),
    "divergent__": ("diverging", bool),
    "energy__": ("energy", float),
    "log_p__": ("lp", float),  # after lp__, which a variational fit leaves at 0
    "log_g__": ("lp_approx", float),
    "log_q__": ("lp_approx", float),
    "lp_approx__": ("lp_approx", float),
    "path__": ("path", int),
    "converged__": ("termination_code", int),
}


def to_arviz(
    fit: Any,
    *,
    model: pm.Model | None = None,
    rename: Mapping[str, str] | None = None,
    program: Any = None,
    data: Mapping[str, Any] | str | PathLike[str] | None = None,
    observed: str | Sequence[str] | None = None,
    posterior_predictive: str | Sequence[str] | Mapping[str, str] | None = None,
    log_likelihood: str | Sequence[str] | Mapping[str, str] | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str | None]] | None = None,
) -> Any:
    """Return a Stan fit as an ArviZ result.

    An optimum is one draw. Saved warm-up, or an optimiser's earlier iterations, go to the
    ``warmup_`` groups. Generated quantities are merged with the fit that they were made from.

    ``observed_data``, ``posterior_predictive`` and ``log_likelihood`` leave out the gaps, which are
    NaN, or -1 among counts. The labels of what remains are kept.

    Parameters
    ----------
    fit : any fit of cmdstanpy's, PyStan's Fit, or a dict of arrays of shape (chain, draw, ...)
    model : pm.Model, optional
        The same model in PyMC. The posterior then holds only that model's variables, with its
        dims and coords, and can be given to `pmhmm.state_probs`, the plots and the rest. The
        observations are the model's.
    rename : dict, optional
        New names for Stan's variables and data, where the model has others.
    program : path, CmdStanModel, or what ``stan.build`` returns, optional
        Says which variables are integers. By default the .stan file is looked for on the fit's
        include path, beside its data and its output, and in the working folder. Without it, a
        variable is taken as an integer if it varies and is always whole.
    data : dict or JSON file, optional
        Stan's data. By default those of a PyStan `program`, or the file that CmdStan read.
    observed : str or list, optional
        Which of the data are observations. By default each ``x`` that has an ``x_rep``, or ``y``.
    posterior_predictive : str, list or dict, optional
        The replicates, or ``{observed name: replicates' name}``. By default the ``x_rep``. They
        are stored under the observations' name, and without `model` stay in the posterior too.
    log_likelihood : str, list or dict, optional
        The pointwise terms, in the same way. By default ``log_lik``, which takes the observations'
        name if `model`, `program`, `data`, `observed` or `posterior_predictive` is given.
    coords, dims : dict, optional
        Labels for each dim, and dims for each variable, as in ArviZ.

    Examples
    --------
    >>> import numpy as np, pmhmm
    >>> draws = {"rate": np.ones((4, 100, 3)), "y_rep": np.ones((4, 100, 3), dtype=int)}
    >>> idata = pmhmm.stan.to_arviz(draws, data={"y": [2, -1, 0]}, dims={"y": "year"})
    >>> idata.posterior["rate"].dims
    ('chain', 'draw', 'rate_dim_0')
    >>> idata.posterior_predictive["y"]["year"].values
    array([0, 2])
    """
    rename, dims = rename or {}, dims or {}
    with errors_named_after("to_arviz"):
        if not (model is None or isinstance(model, pm.Model)):
            raise TypeError(
                f"model must be a PyMC model, but is of type {type(model).__name__}. Stan's own "
                "goes in `program`."
            )
        run = read_fit(fit, program)
        # The model has the observations, so a file that cannot be used is then no cause to warn.
        needs_data = model is None or data is not None or observed is not None
        inputs = read_data(data, program, run) if needs_data else {}
        draws = _renamed(run.draws, rename, inputs | run.declared)
        statistics: Arrays = {
            name: draws.pop(column).astype(kind)
            for column, (name, kind) in _STATISTICS.items()
            if column in draws
        }
        pairing = Pairing(draws, inputs, run.declared, model, rename)
        outcomes = pairing.pair(observed, posterior_predictive, log_likelihood)
        if unknown := [name for name in dims if name not in {*draws, *outcomes, *pairing.data}]:
            raise ValueError(f"dims has {unknown}, but there are only {[*draws, *outcomes]}.")

        terms = {outcome.terms for outcome in outcomes.values()}
        posterior = {name: values for name, values in draws.items() if name not in terms}
        posterior = posterior if model is None else _parameters(posterior, model)
        labels = Labels(model, dims, coords or {})
        groups: Groups = defaultdict(dict)
        for group, arrays in {"posterior": posterior, "sample_stats": statistics}.items():
            groups[group] = {name: labels.array(name, values) for name, values in arrays.items()}
        asked = (model, program, data, observed, posterior_predictive, log_likelihood)
        renames_terms = any(each is not None for each in asked)
        for name, outcome in outcomes.items():
            parts = _labelled(name, outcome, draws, labels, renames_terms)
            for group, part in _without_gaps(name, outcome, parts, len(outcomes) > 1).items():
                groups[group][str(part.name)] = part
        return _result(groups, run.warmup)


def _renamed(draws: Arrays, rename: Mapping[str, str], data: Mapping[str, Any]) -> Arrays:
    known = {*draws, *data, *(name.removesuffix("_rep") for name in draws)}
    if unknown := [name for name in rename if name not in known]:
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
    return {rv.name: _as_in_model(draws[rv.name], rv) for rv in variables}


def _as_in_model(values: np.ndarray, variable: Any) -> np.ndarray:
    if np.dtype(variable.dtype).kind == "f":
        return values.astype(float) if values.dtype.kind == "i" else values
    return with_declared_type(values, is_int=True)


def _labelled(
    name: str, outcome: Outcome, draws: Arrays, labels: Labels, renames_terms: bool
) -> dict[str, xr.DataArray]:
    """Return what an outcome adds to each group."""
    parts, values = {}, outcome.values
    variables = [each for each in (outcome.replicates, outcome.terms) if each]
    labels.share(
        [name, *variables], draws[variables[0]].ndim - 2 if values is None else values.ndim
    )
    if values is not None:
        parts["observed_data"] = labels.array(name, values.data, leading=()).rename(name)
    if outcome.replicates:
        parts["posterior_predictive"] = labels.array(name, draws[outcome.replicates]).rename(name)
    if outcome.terms:
        # Under the observations' name, `az.compare` pairs them with `pmhmm.log_likelihood`'s.
        stored = name if renames_terms else outcome.terms
        labelled = name if renames_terms or name in labels.dims else stored
        terms = labels.array(labelled, draws[outcome.terms], whole=len(parts) == 0)
        parts["log_likelihood"] = terms.rename(stored)
    return parts


def _without_gaps(
    name: str, outcome: Outcome, parts: dict[str, xr.DataArray], has_neighbours: bool
) -> dict[str, xr.DataArray]:
    """Drop the rows that are wholly missing, and put NaN in the other gaps."""
    if outcome.values is None or not (gaps := np.ma.getmaskarray(outcome.values)).any():
        return parts
    ndim = parts["log_likelihood"].ndim - 2 if outcome.terms else gaps.ndim
    kept = ~gaps.all(axis=tuple(range(ndim, gaps.ndim)))
    if gaps[kept].any() or ndim == 0:
        parts = parts | {"observed_data": parts["observed_data"].where(~gaps)}
    if kept.all() or ndim == 0:
        return parts

    def thinned(part: xr.DataArray) -> xr.DataArray:
        rows = [dim for dim in part.dims if dim not in SAMPLE][:ndim]
        own = f"{name}_observation"
        if ndim == 1:
            # Another variable may have the same dim with other gaps.
            return part.isel({rows[0]: kept}).rename({rows[0]: own} if has_neighbours else {})
        places = (xr.DataArray(each, dims=own) for each in np.nonzero(kept))
        picked = part.isel(dict(zip(rows, places, strict=True)))
        return picked.drop_vars(rows).assign_coords({own: np.flatnonzero(kept)})

    return {group: thinned(part) for group, part in parts.items()}


def _result(groups: Groups, warmup: int) -> Any:
    import arviz as az  # slow to import, and only needed here

    result = az.InferenceData() if az.__version__.startswith("0.") else xr.DataTree()
    for group, arrays in groups.items():
        if not arrays:
            continue
        dataset = xr.Dataset(arrays, attrs={"inference_library": "stan"})
        if warmup and "draw" in dataset.dims:
            set_group(result, f"warmup_{group}", dataset.isel(draw=slice(warmup)))
            dataset = dataset.isel(draw=slice(warmup, None))
            dataset = dataset.assign_coords(draw=dataset["draw"].values - warmup)
        set_group(result, group, dataset)
    return result
