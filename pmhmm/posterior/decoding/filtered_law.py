"""The law of a `ConjugateHMM`'s continuous parameter θ, given the data up to its own step."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmhmm.inputs.errors import errors_named_after
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.decoding.states import weights_of
from pmhmm.posterior.emissions.mixtures import invert, read_levels
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.selection import analyse


class FilteredLaw:
    """A mixture of conjugate posteriors, over the states and the draws.

    Each method takes a number, or a list, which adds a first dim.
    """

    def __init__(self, analysis: Analysis, axes: Axes, packed: np.ndarray) -> None:
        """`packed` holds each state's weight, a and b: (draws, 3, ..., K)."""
        self._fit, self._axes, self._weights = analysis.fit, axes, packed[:, 0] / len(packed)
        self._laws = analysis.conjugate_law(packed[:, 1], packed[:, 2])

    def __repr__(self) -> str:
        sizes = dict(zip(self._axes.dims, self._axes.shape, strict=True))
        return f"<FilteredLaw of {self._fit.name!r}, {sizes}: mean, cdf, sf, logp, quantile>"

    def _mixed(self, values: np.ndarray) -> np.ndarray:
        return (self._weights * values).sum(axis=(0, -1))

    def _labelled(self, values: Any, name: str, dim: str, at: np.ndarray) -> xr.DataArray:
        axes = (Axes.of(dim, at) if at.ndim else Axes()) + self._axes
        return self._fit.labelled(np.array(values), axes, name, per_draw=False)

    def _at(self, method: str, x: Any) -> xr.DataArray:
        if (points := np.asarray(x, float)).ndim > 1:
            raise ValueError(f"{method}: x has shape {points.shape}, but must be a number or list.")
        each = [self._mixed(getattr(self._laws, method)(point)) for point in points.ravel()]
        return self._labelled(each, method, "value", points)

    def mean(self) -> xr.DataArray:
        """Return the mean of θ."""
        return self._labelled(self._mixed(self._laws.mean()), "mean", "", np.zeros(()))

    def cdf(self, x: Any) -> xr.DataArray:
        """Return Pr(θ <= `x`)."""
        return self._at("cdf", x).clip(max=1)

    def sf(self, x: Any) -> xr.DataArray:
        """Return Pr(θ > `x`)."""
        return self._at("sf", x).clip(max=1)

    def logp(self, x: Any) -> xr.DataArray:
        """Return the log density of θ at `x`."""
        with np.errstate(divide="ignore"):
            return np.log(self._at("pdf", x)).rename("logp")  # type: ignore[attr-defined]

    def quantile(self, q: Any) -> xr.DataArray:
        """Return the value at which the cdf is `q`."""
        with errors_named_after("quantile"):
            levels, each = read_levels(q), []
        means, sds = self._mixed(self._laws.mean()), self._mixed(self._laws.std())
        for level in levels.ravel():

            def excess(x: np.ndarray, level: float = level) -> np.ndarray:
                return self._mixed(self._laws.cdf(x[0][..., None]))[None] - level

            each.append(invert(excess, (means - sds)[None], (means + sds)[None], False)[0])
        return self._labelled(each, "theta", "quantile", levels)


@public
def filtered_law(
    idata: Any,
    *,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> FilteredLaw:
    """Return the law of a `ConjugateHMM`'s θ at each time, given the data up to and including it.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    FilteredLaw
        With ``mean()``, ``cdf(x)``, ``sf(x)``, ``logp(x)`` and ``quantile(q)``, each of dims
        (..., time). It is mixed over the draws.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    analysis = analyse("filtered_law", idata, source, kind="filtered")
    fit, weights = analysis.fit, weights_of(analysis, "filtered")
    laws, shape = analysis.conjugate_updates(), (*fit.axes.shape, -1)

    def packed(number: int) -> np.ndarray:
        return np.stack(np.broadcast_arrays(weights(number).T.reshape(shape), *laws(number)))

    return FilteredLaw(analysis, fit.axes, fit.stack(packed))
