"""What `maximum_likelihood` returns."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pmhmm._compat.versions import new_result
from pmhmm.fitting.directions import unwrap
from pmhmm.fitting.modes.surface import Point
from pmhmm.posterior.binding.arguments import positive, user_call
from pmhmm.posterior.binding.axes import Axes, variable_axes


class Estimates(dict[str, np.ndarray]):
    """Each free variable's and Deterministic's value at the maximum, by name.

    Attributes
    ----------
    loglik : float
    parameters : int
        How many are free: K − 1 for a simplex, and none for what the likelihood does not involve.
    observations : int
        How many rows have a term in the likelihood.
    standard_errors : dict
        Of the same shapes, on each variable's own scale. NaN on a boundary.
    on_boundary : dict
        Of the same shapes: True where an estimate is at a bound, or the data do not determine it.
    collapsed : list of str
        The states that have shrunk onto a point, where the likelihood has no maximum.
    """

    loglik: float
    parameters: int
    observations: int
    standard_errors: Point
    on_boundary: Point
    collapsed: list[str]

    def __init__(
        self,
        model: pm.Model,
        natural: Callable[[np.ndarray], Point],
        x: np.ndarray,
        root: np.ndarray,
    ) -> None:
        """`root` is that of the covariance of the unconstrained vector `x`."""
        super().__init__(natural(x))
        self._model, self._natural, self._x, self._root = model, natural, x, root

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.parameters - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return float(self.parameters * np.log(self.observations) - 2 * self.loglik)

    def __repr__(self) -> str:
        return (
            f"log-likelihood {self.loglik:.4f}, {self.parameters} parameters, "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}\n{self.summary()}"
        )

    def _axes(self, name: str) -> Axes:
        return variable_axes(self._model, name, self[name].shape)

    def summary(self) -> pd.DataFrame:
        """Return a row for each number, with columns `estimate`, `se` and `on_boundary`."""
        rows = {}
        for name, values in self.items():
            axes = self._axes(name)
            for at in np.ndindex(values.shape):
                labels = ", ".join(
                    str(axes.labels(d)[n]) for d, n in zip(axes.dims, at, strict=True)
                )
                each = (self, self.standard_errors, self.on_boundary)
                rows[f"{name}[{labels}]" if at else name] = [own[name][at] for own in each]
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "on_boundary"])

    def draws(self, n: int = 1000, *, random_seed: Any = None) -> Any:
        """Return the normal approximation as an ArviZ result with one chain.

        It is normal on the unconstrained scale, so every draw obeys the variables' bounds. What is
        on a boundary stays there.
        """
        with user_call("draws"):
            rng = np.random.default_rng(random_seed)
            noise = rng.normal(size=(positive("n", n), self._root.shape[1]))
            points = [*map(self._natural, self._x + noise @ self._root.T)]
        found, sample = {}, Axes.of("chain", [0]) + Axes.of("draw", range(n))
        for name in self:
            axes, values = sample + self._axes(name), np.stack([each[name] for each in points])
            found[name] = xr.DataArray(values[None], axes.coords, axes.dims)
        unwrap(found, self._model)
        return new_result(xr.Dataset(found))
