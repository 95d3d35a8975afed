"""The moments and correlations that the model implies for its stationary series."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from pmhmm.distributions.conjugate_chain import ConjugateParts
from pmhmm.distributions.counts.carrying import CarryingParts
from pmhmm.distributions.counts.driven import DrivenParts
from pmhmm.posterior import count_moments
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.emission_moments import by_state
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.long_run import LongRun


def _has_formulas(fit: Fit) -> bool:
    return isinstance(fit.parts, DrivenParts | CarryingParts)


def _state_moments(fit: Fit) -> Callable[[int], np.ndarray]:
    """Return a function from a draw to the states' means and covariances: (..., K (D + D²)).

    For the models that have formulas, it gives the numbers in those.
    """
    if _has_formulas(fit):
        build = lambda: [count_moments.packed(fit.parts.dynamics, fit.parts.parameters)]  # noqa: E731
        linear = fit.graph.compile("linear", build, rng=np.random.default_rng(0))
        return lambda number: linear(number)[0]
    if fit.parts.lags:
        raise ValueError(
            "with `lags` the moments have no formula. Take them from series that "
            "`pm.sample_posterior_predictive` simulates."
        )
    function = fit.graph.compile(
        "moments", lambda: [by_state(fit.parts.emission)], rng=np.random.default_rng(0)
    )

    def evaluate(number: int) -> np.ndarray:
        (packed,) = function(number)
        outer = packed.shape[:-3]
        return np.broadcast_to(packed, (*outer, fit.states, *packed.shape[-2:])).reshape(*outer, -1)

    return evaluate


class Stationary:
    """The stationary series of each case of a model."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._state_moments = fit, _state_moments(fit)
        self.chain = LongRun(fit, self._state_moments(0).shape[:-1], names_states=False)
        self.chain.by_series_if_possible(self._state_moments)
        self.channels = int(np.prod(fit.event_axes.shape))

    def covariances(self, number: int, longest: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean, (N, D), and Cov(y_t, y_t+lag), (N, longest + 1, D, D)."""
        chain = self.chain
        if _has_formulas(self.fit):
            mean, exact = count_moments.covariances(
                chain.cases(self._state_moments(number)), longest
            )
            return mean[:, None], exact[..., None, None]
        moves, occupancy, _ = chain.settled(number)
        packed = chain.cases(self._state_moments(number))
        packed = packed.reshape(len(packed), -1, self.channels, self.channels + 1)
        packed = packed.swapaxes(0, 1)[chain.edges.state]  # (M, N, D, 1 + D)
        mean = np.einsum("mn,mnd->nd", occupancy, packed[..., 0])
        ahead = packed[..., 0] - mean
        weighted = occupancy[..., None] * ahead
        found = [np.einsum("mnd,mne->nde", weighted, ahead)]
        found[0] += np.einsum("mn,mnde->nde", occupancy, packed[..., 1:])
        if isinstance(parts := self.fit.parts, ConjugateParts) and longest:
            # A value and the next state both depend on θ, so the first step is a special one.
            joint = self.fit.graph.compile(
                "with next", lambda: [parts.dynamics.with_next(parts.parameters)]
            )
            by_pair = chain.cases(joint(number)[0]).T - moves * mean.T
            weighted = (chain.by_target @ (occupancy[chain.edges.source] * by_pair))[..., None]
            found.append(np.einsum("mnd,mne->nde", weighted, ahead))
        while len(found) <= longest:
            carried = moves[..., None] * ahead[chain.edges.target]
            ahead = (chain.by_source @ carried.reshape(len(moves), -1)).reshape(ahead.shape)
            found.append(np.einsum("mnd,mne->nde", weighted, ahead))
        return mean, np.stack(found, axis=1)


@public
def moments(idata: Any, **source: Unpack[Source]) -> xr.Dataset:
    """Return the mean and variance of an observation, with the chain in its stationary state.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict

    Returns
    -------
    Dataset of `mean` and `variance`, dims (chain, draw, ...) with ... as in `occupancy`
        For vector data they have the data's last dim too, and there is a `covariance`.
    """
    series = Stationary(Fit(idata, False, **source))
    fit, axes = series.fit, series.chain.axes + series.fit.event_axes

    def packed(number: int) -> np.ndarray:
        mean, covariances = series.covariances(number, 0)
        return np.concatenate([mean[..., None], covariances[:, 0]], axis=-1)

    values = fit.stack(packed)
    found = {
        "mean": (values[..., 0], axes),
        "variance": (values[..., 1:].diagonal(0, -2, -1), axes),
    }
    if fit.event_axes.dims:
        found["covariance"] = (values[..., 1:], axes + fit.event_axes.renamed("_other"))
    return xr.Dataset(
        {name: fit.labelled(v.copy(), a, name, True) for name, (v, a) in found.items()}
    )


def _partial(correlations: np.ndarray) -> np.ndarray:
    """Turn autocorrelations from lag 0, on the last axis, into partial ones (Durbin-Levinson)."""
    partial, weights = np.ones_like(correlations), correlations[..., :0]
    for lag in range(1, correlations.shape[-1]):
        earlier = correlations[..., 1:lag]
        unexplained = correlations[..., lag] - (weights * earlier[..., ::-1]).sum(axis=-1)
        partial[..., lag] = unexplained / (1 - (weights * earlier).sum(axis=-1))
        newest = partial[..., lag, None]
        weights = np.concatenate([weights - newest * weights[..., ::-1], newest], axis=-1)
    return partial


def correlations(fit: Fit, lags: int | Sequence[int], partial: bool) -> xr.DataArray:
    """Do the work of `acf`."""
    wanted = np.asarray(lags)
    if wanted.dtype.kind not in "iu" or wanted.ndim > 1 or wanted.size == 0 or wanted.min() < 0:
        raise ValueError(
            f"lags is {lags!r}, but must be a whole number from 0 up, or a list of them."
        )
    wanted = wanted if wanted.ndim else np.arange(wanted + 1)
    series = Stationary(fit)
    if series.chain.varies_in_time:
        raise ValueError(
            "the model varies in time, so its correlations do too. Fix the covariates at one row "
            "by `data=`, or look at the correlations of `pseudo_residuals`."
        )

    def compute(number: int) -> np.ndarray:
        covariances = series.covariances(number, wanted.max())[1]
        sd = np.sqrt(covariances[:, :1].diagonal(0, -2, -1))
        with np.errstate(invalid="ignore"):
            found = covariances / (sd[..., :, None] * sd[..., None, :])
        if partial:
            return _partial(found.diagonal(0, -2, -1).swapaxes(1, 2)).swapaxes(1, 2)[:, wanted]
        return found[:, wanted]

    axes = Axes.of("lag", wanted) + fit.event_axes
    axes = axes if partial else axes + fit.event_axes.renamed("_other")
    return series.chain.result(compute, axes, "pacf" if partial else "acf")


@public
def acf(
    idata: Any, lags: int | Sequence[int] = 20, *, partial: bool = False, **source: Unpack[Source]
) -> xr.DataArray:
    """Return the correlation of y_t with y_t+lag, with the chain in its stationary state.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    lags : int or list of int
        A number stands for all lags from 0 to it.
    partial : bool, default False
        Whether to return partial autocorrelations; for vector data, each channel's own.

    Returns
    -------
    DataArray, dims (chain, draw, ..., lag), with ... as in `occupancy`
        Vector data add their last dim, for y_t, and ``<that dim>_other``, for y_t+lag.
    """
    return correlations(Fit(idata, False, **source), lags, partial)
