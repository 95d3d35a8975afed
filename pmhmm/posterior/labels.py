"""Label switching: undoing it, and telling it from chains that found different modes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import scipy
import xarray as xr

from pmhmm._compat import has_groups, set_group
from pmhmm.kernels.likelihood import log_likelihood
from pmhmm.ops.layout import Tensor
from pmhmm.posterior.arguments import Source, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.symmetry import StateAxes, state_axes

_R_HAT_LIMIT = 1.1


class _Matching(NamedTuple):
    orders: np.ndarray  # (draws, K) which of a draw's states is each common state
    summaries: np.ndarray  # (draws, 2, K) each state's share of the data, and their mean
    logp: np.ndarray  # (draws,)


def _match(fit: Fit) -> _Matching:
    """Pair each draw's states with common ones by where in the data they are probable."""
    values, gaps = fit.observations
    first_channel, present = values.reshape(gaps.size, -1)[:, 0], ~gaps.ravel()
    moments = np.stack([present, present * first_channel]).astype(float)
    common = np.zeros((fit.discrete.count, gaps.size))
    found = _Matching(
        np.empty((len(fit.draws), fit.discrete.count), int),
        np.empty((len(fit.draws), 2, fit.discrete.count)),
        np.empty(len(fit.draws)),
    )
    # The first pass builds the common states up, and the second holds every draw against them.
    for is_first_pass in (True, False):
        for number in fit.numbers():
            logp, smoothed, *_ = fit.solve(
                log_likelihood, number, fit.unit_weights, specialised=True
            )
            smoothed = fit.discrete.total(smoothed)
            overlaps = common @ smoothed.T if fit.parts.has_labels else np.eye(len(common))
            order = scipy.optimize.linear_sum_assignment(overlaps, maximize=True)[1]
            if is_first_pass:
                common += smoothed[order]
            else:
                count, total = moments @ smoothed.T + [[1e-12], [0]]
                found.orders[number], found.logp[number] = order, logp.sum()
                found.summaries[number] = count, total / count
        count, total = moments @ common.T + [[1e-12], [0]]
        common = common[np.argsort(total / count, kind="stable")]
    return found


def _sort_key(fit: Fit, by: Any, axes: Callable[[], dict[Tensor, StateAxes]]) -> np.ndarray:
    """Return (draws, K)."""
    if callable(by):
        key = by(fit.draws.source)
        key = key.transpose(*fit.draws.dims, ...) if isinstance(key, xr.DataArray) else key
        if np.shape(key) != (*fit.draws.shape, fit.discrete.count):
            wanted = (*fit.draws.shape, fit.discrete.count)
            raise ValueError(f"by returned shape {np.shape(key)}, but must return {wanted}.")
        return np.reshape(np.asarray(key), (-1, fit.discrete.count))
    if not isinstance(by, str) or not {by, fit.model.name_for(by)} & fit.model.named_vars.keys():
        raise ValueError(f"by is {by!r}, but must be a function or name a variable of the model.")
    variable = fit.model[by]
    values = fit.draws.of(variable)
    own = tuple(
        axis for axis in range(-variable.ndim, 0) if values.shape[axis] == fit.discrete.count
    )
    if len(own) > 1:
        own = axes().get(variable, StateAxes(own[-1:])).axes
    if not own:
        raise ValueError(f"by is {by!r}, which has no axis for the {fit.discrete.count} states.")
    key = values.diagonal(0, *own[-2:]) if len(own) > 1 else np.moveaxis(values, own[0], -1)
    return key.reshape(len(values), -1, fit.discrete.count)[:, 0]


def _permuted(
    fit: Fit, axes: dict[Tensor, StateAxes], orders: np.ndarray
) -> dict[Tensor, np.ndarray]:
    """Return the new draws of each variable that changes, Deterministics included."""
    changed = {rv: fit.graph.free[rv].copy() for rv, own in axes.items() if own != StateAxes()}
    for order in np.unique(orders, axis=0):
        alike = (orders == order).all(axis=1)
        for rv, values in changed.items():
            values[alike] = axes[rv].permute(values[alike], order)
    stored = [v for v in fit.model.deterministics if v.name in fit.draws.source]
    if derived := [v for v in stored if changed.keys() & set(fit.graph.leaves([v]))]:
        outputs = fit.graph.cut(derived)
        fit.graph.free |= changed
        evaluate = fit.graph.compile(("derived", *(v.name for v in derived)), lambda: outputs)
        each = zip(*(evaluate(number) for number in fit.numbers()), strict=True)
        changed |= dict(zip(derived, map(np.stack, each), strict=True))
    return changed


@public
def relabel(
    idata: Any, by: str | Callable[[Any], Any] | None = None, **source: Unpack[Source]
) -> Any:
    """Return a copy of a result with the states in one order across chains and draws.

    Every variable indexed by state is permuted, both axes of `P` included, and Deterministics are
    computed anew. Stored values on the sampler's unconstrained scale are dropped if they change.
    On a grid only the regimes have labels. A `ConjugateHMM` and the models for counts have none,
    and come back as they are.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    by : str or callable, optional
        The variable to sort ascending: its first entry for each state, or its diagonal if it has
        two state axes. Or a function of the posterior that gives one number per draw and state.
        By default states are matched by where in the data they are probable, and ordered by the
        mean of those data.

    Returns
    -------
    The same kind of object as `idata`
    """
    fit = Fit(idata, **source)
    axes = cache(lambda: state_axes(fit))
    if fit.discrete.count == 1 or not fit.parts.has_labels:
        orders = np.tile(np.arange(fit.discrete.count), (len(fit.draws), 1))
    elif by is None:
        orders = _match(fit).orders
    else:
        orders = _sort_key(fit, by, axes).argsort(1, kind="stable")
    changed = (
        _permuted(fit, axes(), orders) if (orders != np.arange(fit.discrete.count)).any() else {}
    )

    old = fit.draws.source
    posterior: Any = old.copy(deep=True) if isinstance(old, xr.Dataset) else dict(old)
    for variable, values in changed.items():
        posterior[variable.name] = fit.draws.as_stored(variable, values)
        unconstrained = fit.model.rvs_to_values.get(variable, variable).name
        if unconstrained != variable.name and unconstrained in posterior:
            del posterior[unconstrained]
    if not has_groups(idata):
        return xr.DataTree(posterior) if isinstance(idata, xr.DataTree) else posterior
    result = idata.copy(deep=True) if isinstance(idata, xr.DataTree) else idata.copy()
    set_group(result, "posterior", posterior)
    return result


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
            "not help: sample again from `pmhmm.find_starts`."
        )


def _largest_r_hat(values: np.ndarray, shape: tuple[int, ...]) -> float:
    import arviz as az  # slow to import, and only needed here

    columns = values.reshape(*shape, -1)
    varying = columns[..., np.ptp(columns, axis=(0, 1)) > 1e-6 * np.abs(columns).max(axis=(0, 1))]
    if varying.size == 0:
        return 1.0
    if shape[0] == 1:  # ArviZ asks for two chains
        varying = varying[0, shape[1] % 2 :].reshape(2, shape[1] // 2, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(az.rhat(xr.Dataset({"x": (("chain", "draw", "n"), varying)}))["x"].max())


@public
def check_modes(idata: Any, **source: Unpack[Source]) -> ModeCheck:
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
    fit = Fit(idata, **source)
    if fit.draws.dims != ("chain", "draw") or fit.draws.shape[1] < 8:
        raise ValueError("this needs a result with chains of at least 8 draws.")
    orders, summaries, logp = _match(fit)
    matched = np.take_along_axis(summaries, orders[:, None], axis=-1)
    r_hat = _largest_r_hat(np.c_[logp, matched.reshape(len(logp), -1)], fit.draws.shape)
    usual = np.unique(orders, axis=0, return_counts=True)[1].max() / len(orders)
    switched = usual < 0.8 or _largest_r_hat(summaries, fit.draws.shape) > _R_HAT_LIMIT
    by_chain = fit.labelled(logp, Axes(), "log_likelihood", per_draw=True).mean("draw")
    verdict = "modes" if r_hat > _R_HAT_LIMIT else "labels" if switched else "agree"
    return ModeCheck(verdict, r_hat, by_chain)  # type: ignore[arg-type]
