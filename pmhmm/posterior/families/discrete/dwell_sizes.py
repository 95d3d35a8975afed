"""How far an HSMM's `sizes` move its log-likelihood, and which would be enough."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import prod

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.discrete.semi_markov import SemiMarkov
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.analysis import Approximation
from pmhmm.posterior.families.base.states import States

_MOST_WORK = 20_000_000  # rows times cells in the reference
_LONGEST = 5_000
Sizes = tuple[int, ...]


def _evaluator(
    fit: Fit, dynamics: SemiMarkov, numbers: np.ndarray
) -> Callable[[Sizes], np.ndarray]:
    """Return the log-likelihood at some draws, as a function of sizes up to those of `dynamics`."""
    parts = replace(fit.parts, dynamics=dynamics)

    def build(sizes: Tensor) -> list[Tensor]:
        sized = replace(parts, parameters=parts.parameters | {"sizes": sizes})
        return sized.chain_and_log_densities(fit.value).kernel_inputs()

    panel = fit.graph.compile(
        ("sizes", dynamics.sizes), build, (pt.TensorType("int64", (fit.states,)),)
    )
    structure = parts.chain().structure

    @cache
    def evaluate(sizes: Sizes) -> np.ndarray:
        each = (
            run(log_likelihood, structure, *panel(n, np.array(sizes)), np.empty(0)) for n in numbers
        )
        return np.array([results.logp.sum() for results in each])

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


def sizes_error(
    states: States, dynamics: SemiMarkov, numbers: np.ndarray, tolerance: float
) -> Approximation:
    """Measure the error against sizes so large that going further makes no difference."""
    fit = states.fit
    errors, suggested, converged = _check_sizes(fit, dynamics, numbers, tolerance)
    found = {
        name: fit.labelled(np.array(sizes), states.axis, name, per_draw=False)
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
    return Approximation(errors, converged, advice, found)
