"""Fitting several numbers of states, and scoring them side by side."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pmhmm._compat.versions import psis_loo
from pmhmm.fitting.diagnosis.diagnose import thinned
from pmhmm.fitting.diagnosis.residuals import autocorrelations, residual_columns
from pmhmm.fitting.estimates import Estimates
from pmhmm.fitting.labels.ordering import single_chains
from pmhmm.fitting.likelihood import maximum_likelihood
from pmhmm.fitting.sampling import sample
from pmhmm.inputs.errors import PmhmmWarning, errors_named_after, warn
from pmhmm.posterior.binding.arguments import Source, one_of, positive, user_call
from pmhmm.posterior.checking.log_likelihood import log_likelihood
from pmhmm.posterior.families.selection import analyse


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each number of states.

    Attributes
    ----------
    fits : dict
        For each K, the ArviZ result or the maximum-likelihood estimates.
    models : dict
        For each K, the model, which functions on a result need.
    """

    _metadata: ClassVar[list[str]] = ["fits", "models"]
    fits: dict[int, Any]
    models: dict[int, pm.Model]

    @property
    def _constructor(self) -> type["Comparison"]:
        return Comparison


def _terms(fit: Any, best: Estimates, model: pm.Model, kind: Any) -> np.ndarray:
    """Return each observation's score, less its share of what fitting to it has gained."""
    each = []
    for name in single_chains(model):
        terms = log_likelihood(fit, kind, model=model, var_name=name)
        if fit is best:
            scored = analyse("log_likelihood", fit, Source(model, name)).fit.has_term
            each.append(terms.values[scored] - best.parameters / best.observations)
        else:
            each.append(psis_loo(fit, name))
    return np.concatenate(each)


def _scores(fit: Any, best: Estimates, model: pm.Model, rng: np.random.Generator) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for kind in ("one_step", "loo"):  # the last stays in the result, for `az.compare`
        terms = _terms(fit, best, model, kind)
        own = {f"elpd_{kind}": terms.sum(), f"elpd_{kind}_se": np.sqrt(len(terms) * terms.var())}
        row = own | row
    uncertainty, shares, correlations = 0.0, [], []
    for name in single_chains(model):
        at_best = analyse("log_likelihood", best, Source(model, name)).fit
        uncertainty += at_best.likelihood(0).logp.sum() - at_best.best_path_logp(0)
        analysis = analyse("pseudo_residuals", thinned(fit, 100), Source(model, name))
        own_fit, scored = analysis.fit, ~analysis.fit.unscored.ravel()
        each = (own_fit.likelihood(n).smoothed[:, scored] for n in range(len(own_fit.draws)))
        shares.append(np.mean([own_fit.regimes.total(x).mean(axis=1).min() for x in each]))
        correlations += [
            autocorrelations(own_fit, x, 1)[0][0] for x in residual_columns(analysis, rng)
        ]
    return row | {
        "loglik": best.loglik,
        "parameters": best.parameters,
        "aic": best.aic,
        "bic": best.bic,
        "icl": best.bic + 2 * uncertainty,
        "smallest_share": min(shares),
        "residual_autocorrelation": max(correlations, key=abs, default=np.nan),
    }


def _models(build: Callable[[int], pm.Model], states: Iterable[int]) -> dict[int, pm.Model]:
    if not callable(build):
        raise TypeError("build must be a function from a number of states to a model.")
    if not isinstance(states, Iterable) or not (
        counts := [positive("each of states", k) for k in states]
    ):
        raise ValueError(f"states is {states!r}, but must list numbers of states, as [2, 3, 4].")
    models = {count: build(count) for count in dict.fromkeys(counts)}
    for count, model in models.items():
        if not isinstance(model, pm.Model):
            raise TypeError(f"build({count}) returned {type(model).__name__}, and not the model.")
        if not single_chains(model):
            raise ValueError(f"the model from build({count}) has no observed pmhmm variable.")
    return models


def compare_states(
    build: Callable[[int], pm.Model],
    states: Iterable[int],
    *,
    method: Literal["sample", "maximum_likelihood"] = "sample",
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> Comparison:
    """Fit a model with each number of states, and return one table of scores.

    All of these criteria tend to ask for too many states when the emission is wrong, as a further
    state can absorb a skew, an outlier or autocorrelation. Use `diagnose` on the smaller fit first.

    Parameters
    ----------
    build : callable
        From a number of states to a ``pm.Model``.
    states : list of int
    method : {"sample", "maximum_likelihood"}
        With the first, scores are estimated by PSIS. With the second, they are taken at the maximum
        and lowered by the number of parameters, which is much quicker.
    random_seed : int or Generator, optional
    **sample_kwargs
        For `sample`.

    Returns
    -------
    DataFrame, indexed by K
        `elpd_loo` and `elpd_one_step`, each with its standard error, where higher is better. The
        maximum `loglik`, the number of `parameters`, and `aic`, `bic` and `icl`, where lower is
        better. The `smallest_share` of the data in any state, and the `residual_autocorrelation` at
        lag 1. Its attributes `fits` and `models` are dicts by K. `plot_comparison` draws it.
    """
    with errors_named_after("compare_states"):
        one_of("method", method, ("sample", "maximum_likelihood"))
        if sample_kwargs and method != "sample":
            raise TypeError(f"{list(sample_kwargs)} are for method='sample'.")
        models, rng = _models(build, states), np.random.default_rng(random_seed)
    fits, rows = {}, {}
    for count, model in models.items():
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            fit = (
                sample(model=model, random_seed=rng, **sample_kwargs)
                if method == "sample"
                else None
            )
            told = len(caught)
            best = maximum_likelihood(model=model, random_seed=rng)
            if fit is not None and not best.collapsed:  # a boundary does not harm the criteria
                del caught[told:]
            fits[count] = best if fit is None else fit
            with user_call("compare_states"):
                rows[count] = _scores(fits[count], best, model, rng)
        ours = (
            each
            for each in caught
            if each.category is PmhmmWarning or "Pareto" in str(each.message)
        )
        for message in dict.fromkeys(str(each.message) for each in ours):
            warn(f"With {count} states: {message}")
    table = Comparison(pd.DataFrame.from_dict(rows, "index").rename_axis("K"))
    table.fits, table.models = fits, models
    return table
