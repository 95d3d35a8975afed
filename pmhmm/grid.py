"""Building blocks for `StateSpace`: an autoregressive state, and a grid of one's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real
from pmhmm.inputs.trial_values import is_fixed, trial_values
from pmhmm.ops.graphs.layout import Tensor


@dataclass(init=False)
class AR1:
    """The state equation g' = `constant` + `phi` g + `sigma` η, with η standard normal.

    As the `transition` of a `StateSpace` it is faster than the same move written as a function,
    and it is simulated exactly, with no grid.

    Parameters
    ----------
    phi, sigma, constant : tensor_like, broadcast to (..., T)
        Their values at t make the move into t. With `regimes`, a last axis is the regime entered.
        Unless -1 < `phi` < 1 there is no stationary start, and the `StateSpace` needs `init`.

    Examples
    --------
    >>> import pmhmm
    >>> state = pmhmm.AR1(0.9, 0.15)
    """

    phi: Tensor
    sigma: Tensor
    constant: Tensor

    def __init__(self, phi: Any, sigma: Any, *, constant: Any = 0.0) -> None:
        with errors_named_after("AR1"):
            self.phi, self.constant = real(phi, "phi"), real(constant, "constant")
            self.sigma = real(sigma, "sigma", above=0)


@dataclass(init=False)
class Grid:
    """`size` cells of equal width from `lower` to `upper`. The states are their midpoints.

    The model is then the HMM on these cells, whether or not they suit it: see `check_grid`.

    Parameters
    ----------
    lower, upper : scalar tensor_like
        The outer edges. They may depend on parameters.
    size : int

    Examples
    --------
    >>> import pmhmm
    >>> grid = pmhmm.Grid(-2, 2, 200)
    """

    lower: Tensor
    upper: Tensor
    size: int

    def __init__(self, lower: Any, upper: Any, size: int) -> None:
        with errors_named_after("Grid"):
            self.lower, self.upper = real(lower, "lower"), real(upper, "upper")
            if self.lower.ndim or self.upper.ndim:
                raise ValueError("lower and upper must be single numbers: all series share a grid.")
            if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 2:
                raise ValueError(f"size is {size!r}, but must be a whole number of at least 2.")
            self.size, width = int(size), self.upper - self.lower
            if is_fixed(width) and any(value <= 0 for value in trial_values(width)):
                raise ValueError("upper must be greater than lower.")
