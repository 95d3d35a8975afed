"""Telling chains that differ only by labels from chains that found different modes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.fitting.convergence import largest_r_hat
from pmhmm.fitting.labels.matching import match_states
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.families.selection import analyse

_R_HAT_LIMIT = 1.1


@dataclass(frozen=True)
class ModeCheck:
    """How the chains differ. Printing it gives the verdict and what to do.

    Attributes
    ----------
    verdict : {"agree", "labels", "modes"}
    r_hat : float
        The largest R-hat of quantities that do not depend on the labels.
    log_likelihood : DataArray, dims (chain,)
        Each chain's mean.
    """

    verdict: Literal["agree", "labels", "modes"]
    r_hat: float
    log_likelihood: xr.DataArray

    def __str__(self) -> str:
        free_of_labels = f"R-hat without labels is {self.r_hat:.3f}"
        if self.verdict == "agree":
            return f"The chains agree, on the labels too ({free_of_labels})."
        if self.verdict == "labels":
            return f"The chains differ only by labels ({free_of_labels}). Use `pmhmm.relabel`."
        return (
            f"The chains found different modes, or have not mixed ({free_of_labels}). Their mean "
            f"log-likelihoods are {self.log_likelihood.values.round(1).tolist()}. New labels will "
            "not help: sample again by `pmhmm.sample`, or from `pmhmm.find_starts`."
        )


def _largest_r_hat(values: np.ndarray, shape: tuple[int, ...]) -> float:
    return largest_r_hat(values.reshape(*shape, -1))


@public
def check_modes(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    progressbar: bool = True,
) -> ModeCheck:
    """Tell chains that differ only by labels from chains that found different modes.

    The states are matched as in `relabel`. The modes differ if R-hat is then above 1.1 for the
    log-likelihood, or for a state's share of the data or their mean.

    Parameters
    ----------
    idata : ArviZ result or posterior Dataset

    Returns
    -------
    ModeCheck
    """
    source = Source(model, var_name, observed, data, series, progressbar)
    fit = analyse("check_modes", idata, source).fit
    if fit.draws.dims != ("chain", "draw") or fit.draws.shape[1] < 8:
        raise ValueError("this needs a result with chains of at least 8 draws.")
    orders, summaries, logp = match_states(fit)
    matched = np.take_along_axis(summaries, orders[:, None], axis=-1)
    r_hat = _largest_r_hat(np.c_[logp, matched.reshape(len(logp), -1)], fit.draws.shape)
    usual = np.unique(orders, axis=0, return_counts=True)[1].max() / len(orders)
    switched = usual < 0.8 or _largest_r_hat(summaries, fit.draws.shape) > _R_HAT_LIMIT
    by_chain = fit.labelled(logp, Axes(), "log_likelihood", per_draw=True).mean("draw")
    verdict = "modes" if r_hat > _R_HAT_LIMIT else "labels" if switched else "agree"
    return ModeCheck(verdict, r_hat, by_chain)  # type: ignore[arg-type]
