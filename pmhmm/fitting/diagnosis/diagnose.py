"""All the checks of a fit, in one call."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.fitting.diagnosis.chains import check_chains
from pmhmm.fitting.diagnosis.report import Outcome, Passed, Problem, Report
from pmhmm.fitting.diagnosis.residuals import check_residuals
from pmhmm.fitting.diagnosis.states import check_stays, check_use
from pmhmm.posterior.binding.arguments import Source, in_context, user_call
from pmhmm.posterior.binding.draws import posterior_of
from pmhmm.posterior.binding.lookup import chains_of, find_variable
from pmhmm.posterior.families.selection import analyse

_DRAWS, _TOLERANCE = 100, 0.1


def thinned(idata: Any, most: int) -> Any:
    """Return about that many draws, spread evenly over each chain."""
    posterior = posterior_of(idata)
    if not isinstance(posterior, xr.Dataset) or "draw" not in posterior.dims:
        return posterior
    step = posterior.sizes["draw"] * posterior.sizes.get("chain", 1) // most
    return posterior.isel(draw=slice(None, None, max(step, 1)))


def _check_variable(some: Any, source: Source) -> Iterator[Outcome]:
    analysis, rng = analyse("log_likelihood", some, source), np.random.default_rng(0)
    fit = analysis.fit
    if is_one_chain := analysis.can("check_grid"):
        unsized = analyse("check_grid", some, source, for_data=False)
        errors, converged, advice, details = unsized.approximation(fit.draws.spread(8), _TOLERANCE)
        seen = f"The grid or `sizes` of {fit.name!r} move its log-likelihood by"
        if not converged or np.abs(errors).max() > _TOLERANCE:
            yield Problem("approximation", f"{seen} {np.abs(errors).max():.2g}.", advice)
        elif details:
            yield Passed(f"{seen} at most {np.abs(errors).max():.1g}.")
    if is_one_chain and analysis.states.are_regimes and fit.states > 1:
        if fit.parts.has_labels:
            yield from check_use(analysis)
        if analysis.has_geometric_stays:
            yield check_stays(analysis, rng)
    yield from check_residuals(analysis, rng)


def diagnose(idata: Any, *, model: pm.Model | None = None) -> Report:
    """Check a fit, and return a report in which each problem comes with its cure.

    It looks at convergence, modes and labels; at a grid or `sizes` that are too small; at states
    that are nearly empty or alike; at the stays of an `HMM` with a constant `P`; and at the
    distribution and autocorrelation of the pseudo-residuals.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
        For a dict, such as `maximum_likelihood` returns, there are no chains to check.
    model : pm.Model, optional
        The default is the model in context. Each of its observed pmhmm variables is checked.

    Returns
    -------
    Report
        Print it, or show it in a notebook. It has `ok`, and `problems`.
    """
    with user_call("diagnose"):
        model = in_context(model)
        observed = [rv for rv in dict.fromkeys(model.observed_RVs) if chains_of(rv)]
        outcomes, some = [*check_chains(idata, model)], thinned(idata, _DRAWS)
        for rv in observed or [find_variable(model, None)]:  # which says what is missing
            outcomes += _check_variable(some, Source(model, rv.name, progressbar=False))
    problems = [each for each in outcomes if isinstance(each, Problem)]
    return Report(problems, [each.finding for each in outcomes if isinstance(each, Passed)])
