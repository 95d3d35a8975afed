"""R-hat, effective sample size and divergences, as a few numbers."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pmhmm._compat.versions import group
from pmhmm.posterior.binding.draws import posterior_of

R_HAT_LIMIT = 1.01


class Convergence(NamedTuple):
    """The worst values over a model's free variables."""

    r_hat: float
    worst: str  # the variable with that R-hat
    ess: float
    divergences: int
    draws: int  # in all chains


def _varying(values: np.ndarray) -> np.ndarray:
    """Return (chain, draw, n), without the elements that never move."""
    columns = values.reshape(*values.shape[:2], -1)
    moves = np.ptp(columns, axis=(0, 1)) > 1e-6 * np.abs(columns).max(axis=(0, 1))
    columns = columns[..., moves]
    if len(columns) == 1:  # ArviZ asks for two chains
        return columns[0, values.shape[1] % 2 :].reshape(2, values.shape[1] // 2, -1)
    return columns


def _extreme(statistic: str, values: np.ndarray) -> float:
    import arviz as az  # slow to import, and only needed here

    if (columns := _varying(values)).size == 0:
        return 1.0 if statistic == "rhat" else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        found = getattr(az, statistic)(xr.Dataset({"x": (("chain", "draw", "n"), columns)}))["x"]
    return float(found.max() if statistic == "rhat" else found.min())


def largest_r_hat(values: np.ndarray) -> float:
    """Return that of an array (chain, draw, ...)."""
    return _extreme("rhat", values)


def convergence(idata: Any, names: list[str], with_ess: bool = True) -> Convergence | None:
    """Return None unless the result has chains of some length."""
    posterior = posterior_of(idata)
    if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
        return None
    arrays = {
        n: posterior[n].transpose("chain", "draw", ...).values for n in names if n in posterior
    }
    if posterior.sizes["draw"] < 8 or not arrays:
        return None
    r_hats = {name: largest_r_hat(values) for name, values in arrays.items()}
    ess = min(_extreme("ess", values) for values in arrays.values()) if with_ess else np.nan
    stats, worst = group(idata, "sample_stats"), max(r_hats, key=r_hats.__getitem__)
    divergences = int(stats["diverging"].sum()) if stats and "diverging" in stats else 0
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    return Convergence(r_hats[worst], worst, ess, divergences, draws)
