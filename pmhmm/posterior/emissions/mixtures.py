"""An emission's logp and cdf at each draw, mixed over the states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.emissions.log_probabilities import NEED_CDF
from pmhmm.ops.graphs.layout import static
from pmhmm.posterior.binding.graph import Graph


def by_state(graph: Graph, parts: Parts, what: str, ndim: int) -> Callable[..., np.ndarray]:
    """Return a function of a draw and values (n, ..., T), with `ndim` axes besides an event's.

    It gives `Emission.at`, which broadcasts to (K, n, ..., T). All but "logp"
    keep a `Joint`'s channels apart, on a last axis. An "interval" takes two such values.
    """
    emission = parts.emission
    if what != "logp" and not emission.support.is_by_number:
        raise ValueError("that needs a cdf, which a multivariate emission does not have.")
    if what in NEED_CDF and not emission.cdf_by_column.any():
        raise ValueError("that needs the emission's cdf, which PyMC cannot compute for arrays.")

    event = static(emission.event_shape)
    kind = pt.TensorType("float64", (None,) * ndim + event)
    function = graph.compile(
        what, lambda *values: [emission.at(what, *values)], (kind,) * (1 + (what == "interval"))
    )
    return lambda number, *values: function(number, *values)[0]


def log_mix(weights: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Return log Σ weights × exp(logs) over the first axis."""
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = np.where(weights > 0, np.log(weights) + logs, -np.inf)
        largest = terms.max(axis=0)
        largest = np.where(np.isfinite(largest), largest, 0.0)
        return largest + np.log(np.exp(terms - largest).sum(axis=0))


def read_levels(q: Any) -> np.ndarray:
    """Check the levels of quantiles."""
    levels = np.asarray(q, dtype=float)
    if levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q is {q}, but must be a number or list strictly between 0 and 1.")
    return levels


def invert(
    excess: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    whole: bool,
    tolerance: float = 0.0,
) -> np.ndarray:
    """Return the least x with `excess(x) >= 0`, element by element, from a guessed range.

    Unless x is `whole`, an excess within `tolerance` of 0 ends an element's search.
    """
    at_ends = []
    for bound, direction in ((low, -1), (high, 1)):
        stride = np.where(high > low, high - low, 1.0)
        while (short := ((at_end := excess(bound)) < 0) == (direction > 0)).any():
            bound += direction * stride * short
            stride *= 4
            if np.abs(bound).max() > (2.0**53 if whole else 1e300):
                raise ValueError("the emission's cdf does not reach that level.")
        at_ends.append((bound, at_end))
    if whole:
        while (high - low > 1).any():
            middle = np.floor((low + high) / 2)
            reached = excess(middle) >= 0
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high.astype("int64")

    trial = high.copy()  # a finished element stays as it is, so that `excess` can skip it

    def unfinished(x: np.ndarray, places: np.ndarray) -> np.ndarray:
        trial.flat[places] = x
        # The search begins by asking for both ends again.
        seen = [at_end for bound, at_end in at_ends if np.array_equal(bound, trial)]
        values = seen[0] if seen else excess(trial)
        return np.tanh(values.flat[places])  # bounded, as -inf would stop the search

    from scipy.optimize.elementwise import find_root  # slow to import, and only needed here

    tolerances = {"xrtol": 1e-12, "xatol": 1e-15 * np.abs(high - low).min(), "fatol": tolerance}
    places = (np.arange(low.size),)
    found = find_root(unfinished, (low.ravel(), high.ravel()), args=places, tolerances=tolerances)
    return found.x.reshape(low.shape)


def invert_where(
    excess: Callable[[np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    whole: np.ndarray,
    wanted: Any = True,
) -> np.ndarray:
    """Like `invert`, for the elements that are `wanted`, of which some may be `whole`."""
    found = np.zeros(low.shape, "int64" if whole.all() else float)
    for is_whole in np.unique(whole):
        own = np.broadcast_to(wanted & (whole == is_whole), low.shape)

        def masked(x: np.ndarray, own: np.ndarray = own) -> np.ndarray:
            return np.where(own, excess(np.where(own, x, high)), x)

        ends = np.where(own, low, -1.0), np.where(own, high, 1.0)
        found[own] = invert(masked, *ends, is_whole)[own]
    return found
