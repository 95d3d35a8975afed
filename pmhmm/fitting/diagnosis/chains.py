"""Checks of the sampler: whether the draws stand for the posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pmhmm.fitting.convergence import R_HAT_LIMIT, convergence
from pmhmm.fitting.diagnosis.report import Outcome, Passed, Problem
from pmhmm.fitting.labels.mode_check import check_modes
from pmhmm.fitting.labels.ordering import single_chains
from pmhmm.fitting.sampling import RIVAL_CURE, SHARES, describe_shares
from pmhmm.posterior.binding.draws import posterior_of

_LEAST_ESS, _DRAWS_MATCHED = 200, 250


def _disagreement(idata: Any, model: pm.Model, seen: str) -> Problem:
    posterior: Any = posterior_of(idata)
    some = posterior.isel(draw=slice(None, None, max(posterior.sizes["draw"] // _DRAWS_MATCHED, 1)))
    checks = [check_modes(some, model=model, var_name=name) for name in single_chains(model)]
    for found in (each for each in checks if each.verdict == "modes"):
        heights = found.log_likelihood.values.round(1).tolist()
        return Problem(
            "modes",
            f"{seen} The chains are in different modes, with mean log-likelihoods {heights}.",
            "Sample by `pmhmm.sample`, which starts all chains in the best mode. If this came from "
            "there, the modes are close rivals: try fewer states, or priors that tell them apart.",
        )
    if any(each.verdict == "labels" for each in checks):
        finding = f"{seen} The draws agree, but number the states differently."
        return Problem("labels", finding, "Use `idata = pmhmm.relabel(idata)`, or `pmhmm.sample`.")
    return Problem("convergence", seen, "Take more draws, and more steps of tuning.")


def check_chains(idata: Any, model: pm.Model) -> Iterator[Outcome]:
    """Look at R-hat, effective sample size, divergences, and any rivals that `sample` found."""
    if (found := convergence(idata, [rv.name for rv in model.free_RVs])) is None:
        return
    if found.r_hat >= R_HAT_LIMIT:
        yield _disagreement(idata, model, f"R-hat is {found.r_hat:.3f} for {found.worst!r}.")
    elif found.ess < _LEAST_ESS:
        finding = f"The smallest effective sample size is only {found.ess:.0f}."
        yield Problem("convergence", finding, "Take more draws.")
    else:
        yield Passed(f"R-hat is at most {found.r_hat:.3f}, and the ESS at least {found.ess:.0f}.")
    if found.divergences:
        yield Problem(
            "divergences",
            f"{found.divergences} of {found.draws} transitions diverged.",
            "Pass `target_accept=0.95`, or use priors that keep scales away from 0.",
        )
    if (shares := posterior_of(idata).attrs.get(SHARES)) is not None:  # type: ignore[union-attr]
        rivals = describe_shares(np.atleast_1d(shares))
        yield Problem("modes", rivals, RIVAL_CURE) if rivals else Passed("No rival mode was found.")
