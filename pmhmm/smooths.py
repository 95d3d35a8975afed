"""Design matrices for smooth effects."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.times import as_times
from pmhmm.inputs.trial_values import trial_values
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.transitions.arguments import whole_number

_POINTS = (np.arange(1000) + 0.5) / 1000  # over which a basis is centred and scaled


def _cyclic_weights(count: int) -> np.ndarray:
    """Second differences round a circle have waves as eigenvectors."""
    waves = np.arange(2, count + 1) // 2
    angles = 2 * np.pi * np.outer(np.arange(count), waves) / count
    vectors = np.where(np.arange(count - 1) % 2, np.sin(angles), np.cos(angles))
    return vectors / np.linalg.norm(vectors, axis=0) / np.sin(np.pi * waves / count) ** 2


def _open_weights(count: int) -> np.ndarray:
    """A straight line has no second differences. It gets the variance of all the bends together."""
    line = np.linspace(-1, 1, count)[:, None]
    if count == 2:
        return line
    _, values, vectors = np.linalg.svd(np.diff(np.eye(count), 2, axis=0), full_matrices=False)
    bends = (np.sign(vectors[:, :1]) * vectors / values[:, None])[::-1].T
    return np.c_[line * np.linalg.norm(bends) / np.linalg.norm(line), bends]


def _basis(size: int, is_cyclic: bool) -> tuple[Any, int]:
    """Return it as a SciPy spline on [0, 1], and the number of its polynomial pieces."""
    degree = 3 if is_cyclic else min(3, size)
    pieces = size + 1 if is_cyclic else size + 1 - degree
    weights = (_cyclic_weights if is_cyclic else _open_weights)(size + 1)
    weights = weights[np.arange(pieces + degree) % len(weights)]
    knots = np.arange(-degree, pieces + degree + 1) / pieces
    values = scipy.interpolate.BSpline(knots, weights, degree)(_POINTS)
    weights = (weights - values.mean(axis=0)) / np.sqrt(values.var(axis=0).sum())
    return scipy.interpolate.BSpline(knots, weights, degree), pieces


def _in_graph(spline: Any, pieces: int, place: Tensor) -> Tensor:
    starts = np.arange(pieces) / pieces
    piece = pt.clip(pt.floor(pt.switch(pt.isnan(place), 0, place) * pieces), 0, pieces - 1)
    offset, total = (place - piece / pieces)[..., None], pt.zeros(())
    for power in range(spline.k, -1, -1):
        total = pt.constant(spline(starts, power))[piece.astype("int64")] + total * offset / (
            power + 1
        )
    return total


def _range_of(x: Tensor, bounds: Any) -> tuple[float, float]:
    if bounds is None:
        if not (seen := [v for v in trial_values(x)[:1] if np.isfinite(v).any()]):
            raise ValueError("x has no values yet from which to place the knots. Pass `bounds`.")
        bounds = seen[0][np.isfinite(seen[0])].min(), seen[0][np.isfinite(seen[0])].max()
    if np.shape(bounds) != (2,) or not 0 < bounds[1] - bounds[0] < np.inf:
        raise ValueError(f"the knots would span {np.array(bounds)}, but need (lower, upper) apart.")
    return bounds[0], bounds[1] - bounds[0]


def splines(
    x: Any, size: int, *, period: float | None = None, bounds: Any = None
) -> np.ndarray | Tensor:
    """Return a basis on which independent normal weights are a prior for a smooth curve.

    It is the P-spline of Eilers and Marx: cubic B-splines on even knots, whose coefficients have
    normal second differences. With weights of sd τ, the curve has a root mean square of about τ.
    Its mean over the range is 0, so add an intercept.

    Parameters
    ----------
    x : tensor_like, shape (...)
        The covariate. If it is a ``pm.Data``, new values keep the same knots.
    size : int
        The number of columns, the smoothest first. About 10 is enough for most effects.
    period : float, optional
        Make the curve repeat, as with 24 for the hour of the day.
    bounds : (lower, upper), optional
        The range of the knots, if there is no `period`. The default is that of `x`, so state it to
        get the same basis for another array. Beyond it the curve goes on as a straight line.

    Returns
    -------
    ndarray or TensorVariable, shape (..., size)
        It is a tensor if `x` is.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> with pm.Model():
    ...     basis = pmhmm.splines(pm.Data("hour", np.arange(48.0)), 8, period=24)
    ...     curve = pm.HalfNormal("tau") * basis @ pm.Normal("weights", shape=8)
    """
    with errors_named_after("splines"):
        spline, pieces = _basis(whole_number(size, "size", 1), period is not None)
        if not isinstance(x, Variable) and as_times(x).dtype.kind in "mM":
            raise TypeError("x holds timestamps or timedeltas, but must hold numbers.")
        values = as_floats(x, "x")
        if period is None:
            lower, width = _range_of(values, bounds)
        elif bounds is not None or not (np.isscalar(period) and 0 < period < np.inf):
            raise ValueError(
                f"period is {period!r}, but must be a positive number, with no `bounds`."
            )
    place = values if isinstance(x, Variable) else values.data
    place = (place - lower) / width if period is None else place / period % 1
    inside = place.clip(0, 1)
    basis = _in_graph(spline, pieces, inside) if isinstance(x, Variable) else spline(inside)
    beyond = (place - inside)[..., None]
    return basis + (beyond < 0) * beyond * spline(0, 1) + (beyond > 0) * beyond * spline(1, 1)
