"""How far a model's approximation moves its log-likelihood, and what would be enough."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import prod
from typing import Any, Unpack, cast

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pmhmm.distributions.gridded import Gridded
from pmhmm.distributions.semi_markov import SemiMarkov
from pmhmm.kernels.compilation import run
from pmhmm.kernels.likelihood import log_likelihood
from pmhmm.ops.layout import Tensor
from pmhmm.posterior.arguments import Source, positive, public
from pmhmm.posterior.axes import Axes
from pmhmm.posterior.fit import Fit
from pmhmm.posterior.grid_error import enough_for_all, grid_errors

_MOST_WORK = 20_000_000  # rows times cells in the reference
_LONGEST = 5_000

Sizes = tuple[int, ...]
#: The errors, whether the reference converged, the advice, and the family's own results.
_Report = tuple[np.ndarray, bool, str, dict[str, Any]]


def _evaluator(
    fit: Fit, dynamics: SemiMarkov, numbers: np.ndarray
) -> Callable[[Sizes], np.ndarray]:
    """Return the log-likelihood at some draws, as a function of sizes up to those of `dynamics`."""
    parts = replace(fit.parts, dynamics=dynamics)

    def build(sizes: Tensor) -> list[Tensor]:
        sized = replace(parts, parameters=parts.parameters | {"sizes": sizes})
        chain, log_density, shape = sized.given(fit.value)
        return [chain.densities(log_density, shape), *chain.panel(shape)]

    panel = fit.graph.compile(
        ("sizes", dynamics.sizes), build, (pt.TensorType("int64", (fit.states,)),)
    )
    structure = parts.chain().structure

    @cache
    def evaluate(sizes: Sizes) -> np.ndarray:
        each = (
            run(log_likelihood, structure, *panel(n, np.array(sizes)), np.empty(0)) for n in numbers
        )
        return np.array([results[0].sum() for results in each])

    return evaluate


def _check_sizes(
    fit: Fit, dynamics: SemiMarkov, numbers: np.ndarray, tolerance: float
) -> tuple[np.ndarray, Sizes, bool]:
    """Return the errors, the sizes to use, and whether the reference itself converged."""
    sizes = dynamics.sizes
    most = max(min(_MOST_WORK // (prod(fit.axes.shape) * fit.states), _LONGEST), 2 * max(sizes))
    longest = min(max(4 * max(sizes), 128), most)
    while True:
        evaluate = _evaluator(fit, replace(dynamics, sizes=(longest,) * fit.states), numbers)
        exact = evaluate((longest,) * fit.states)
        converged = np.abs(evaluate((longest // 2,) * fit.states) - exact).max() <= tolerance / 10
        if converged or longest == most:
            break
        longest = min(4 * longest, most)
    errors = evaluate(sizes) - exact
    if np.abs(errors).max() <= tolerance:
        return errors, sizes, converged

    suggested = []
    for k, size in enumerate(sizes):
        enough = size
        while enough < longest:
            alone = tuple(enough if j == k else longest for j in range(fit.states))
            if np.abs(evaluate(alone) - exact).max() <= tolerance / (2 * fit.states):
                break
            enough = min(enough + max(enough // 4, 4), longest)
        suggested.append(enough)
    return errors, tuple(suggested), converged


def _of_sizes(fit: Fit, dynamics: SemiMarkov, numbers: np.ndarray, tolerance: float) -> _Report:
    errors, suggested, converged = _check_sizes(fit, dynamics, numbers, tolerance)
    found = {
        name: fit.labelled(np.array(sizes), fit.state_axis, name, per_draw=False)
        for name, sizes in (("sizes", dynamics.sizes), ("suggested_sizes", suggested))
    }
    advice = (
        f"With sizes {list(dynamics.sizes)} the log-likelihood of {fit.name!r} is off by up to "
        f"{np.abs(errors).max():.3g}. "
    )
    too_small = suggested != dynamics.sizes
    advice += f"Refit with sizes={list(suggested)}, and check again." if too_small else "Keep them."
    if not converged:
        advice += " A dwell law's tail is too long to measure in full, so the error may be larger."
    return errors, converged, advice, found


def _of_grid(fit: Fit, numbers: np.ndarray, tolerance: float) -> _Report:
    each, checked = grid_errors(fit, numbers, tolerance), Axes.of("checked_draw", numbers)
    of_range, of_resolution, converged = np.array([error[:3] for error in each]).T
    found: dict[str, Any] = {
        name: fit.labelled(values, checked, name, per_draw=False)
        for name, values in (("range_error", of_range), ("resolution_error", of_resolution))
    }
    advice = (
        f"The log-likelihood of {fit.name!r} is off by up to {np.abs(of_range).max():.2g} for the "
        f"grid's range and {np.abs(of_resolution).max():.2g} for its spacing. "
    )
    remedy = "the default grid"
    if cast(Gridded, fit.parts.dynamics).link == "identity":
        grid = enough_for_all(each)
        found |= dict(
            zip(("suggested_lower", "suggested_upper", "suggested_size"), grid, strict=True)
        )
        remedy = f"grid=pmhmm.Grid{grid}"
    errors = of_range + of_resolution
    advice += "Keep it." if np.abs(errors).max() <= tolerance else f"Refit with {remedy}."
    if not converged.all():
        advice += (
            " The largest grid that could be tried had not converged, so the error may be larger."
            " Moves that are narrower than a cell need rule='cell'."
        )
    return errors, bool(converged.all()), advice, found


@public
def check_grid(
    idata: Any, *, tolerance: float = 0.1, draws: int = 20, **source: Unpack[Source]
) -> xr.Dataset:
    """Measure how far a grid or an HSMM's `sizes` move the log-likelihood, and warn if too far.

    The error is taken against a grid so fine and wide, or sizes so large, that going further makes
    no difference. A model that approximates nothing has an error of 0.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    tolerance : float, default 0.1
        The largest error to accept.
    draws : int, default 20
        How many draws to try, spread evenly.

    Returns
    -------
    Dataset
        `error` (checked_draw), `max_error` and `ok`. For a grid, the error's two parts
        `range_error` and `resolution_error`, and a `Grid` that is enough: `suggested_lower`,
        `suggested_upper` and `suggested_size`. For an HSMM, `sizes` and `suggested_sizes` (state).
        The attribute `advice` says what to do.
    """
    if not tolerance > 0:
        raise ValueError(f"tolerance is {tolerance}, but must be positive.")
    fit = Fit(idata, False, **source)
    numbers = fit.draws.spread(positive("draws", draws))
    if isinstance(fit.parts.dynamics, SemiMarkov):
        errors, converged, advice, found = _of_sizes(fit, fit.parts.dynamics, numbers, tolerance)
    elif fit.is_gridded:
        errors, converged, advice, found = _of_grid(fit, numbers, tolerance)
    else:
        errors, converged, found = np.zeros(len(numbers)), True, {}
        advice = f"{fit.name!r} approximates nothing."
    ok = bool(converged and np.abs(errors).max() <= tolerance)
    if not ok:
        warnings.warn(advice, stacklevel=3)
    error = fit.labelled(errors, Axes.of("checked_draw", numbers), "error", per_draw=False)
    return xr.Dataset(
        {"error": error, "max_error": abs(error).max(), "ok": ok, **found}, attrs={"advice": advice}
    )
