"""The log-likelihood of each observation, for comparing models."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm._compat.versions import group, has_groups, set_group
from pmhmm.posterior.binding.arguments import Source, one_of, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.rows import rows_from
from pmhmm.posterior.families.base.row_laws import GIVEN_BY_KIND
from pmhmm.posterior.families.selection import analyse


def _store(idata: Any, fit: Fit, terms: xr.DataArray, gaps: np.ndarray) -> None:
    if gaps.any() and gaps.ndim == 1:
        terms = terms.isel({fit.axes.dims[0]: ~gaps})
    elif gaps.any():
        places = Axes.of(f"{fit.name}_observation", np.flatnonzero(~gaps))
        terms = fit.labelled(terms.values[..., ~gaps], places, fit.name, per_draw=True)
    stored = group(idata, "log_likelihood")
    others = [] if stored is None else [stored[name] for name in stored if name != fit.name]
    if any(set(other.dims) & set(fit.axes.dims) for other in others) and gaps.any():
        terms = terms.rename(
            {fit.axes.dims[-1]: f"{fit.name}_observation"} if gaps.ndim == 1 else {}
        )
    set_group(
        idata, "log_likelihood", xr.Dataset({array.name: array for array in (*others, terms)})
    )


@public
def log_likelihood(
    idata: Any,
    kind: Literal["loo", "one_step"] = "loo",
    *,
    start: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the log-likelihood of each observation, and store it in `idata` for ArviZ.

    A missing value's term is 0, and is left out of what is stored. Nothing is stored if `observed`
    or `data` is given. A known state is part of its row's term. With `lags=`, a value stays in
    the later rows' pasts when its own term is left out.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    kind : {"loo", "one_step"}
        log p(y_t | all other y), which is what ``az.loo`` and ``az.compare`` need; or
        log p(y_t | earlier y), which sums to the variable's logp.
    start : int or label, optional
        Treat the terms before this row of each series as a gap's. That sets a model beside one
        whose likelihood is conditional on its first values.

    Returns
    -------
    DataArray, dims (chain, draw, ..., time)
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh)
    one_of("kind", kind, GIVEN_BY_KIND)
    # `az.loo` takes a row out of the `fresh` variables too, by its weights.
    analysis = analyse("log_likelihood", idata, source, kind="smoothed" if kind == "loo" else kind)
    fit, laws = analysis.fit, analysis.row_laws(GIVEN_BY_KIND[kind], with_tails=False)
    terms = fit.stack(lambda number: laws(number).density)
    gaps = ~fit.has_term
    if start is not None:
        gaps = gaps | ~np.isin(np.arange(gaps.shape[-1]), rows_from(fit, start))
    terms[:, gaps.ravel()] = 0.0
    result = fit.labelled(terms, fit.axes, fit.name, per_draw=True)
    if has_groups(idata) and not (fit.is_new or data or fresh):
        _store(idata, fit, result, gaps)
    return result
