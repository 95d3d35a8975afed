"""Stochastic volatility, and four variants (Langrock, MacDonald and Zucchini 2012).

Each variant is a transition and an emission given to `StateSpace`, as one's own model would be.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.gridded.leverage import LeveragedParts
from pmhmm.distributions.gridded.returns import ReturnsParts
from pmhmm.distributions.gridded.state_space import StateSpace
from pmhmm.grid import AR1, Grid
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import checked, real
from pmhmm.limits import LEVERAGE
from pmhmm.ops.graphs.layout import Tensor

# The log density of a return is smooth in g within π / 2 of the real line, whatever the return.
# So these spacings resolve it, and with normal moves the default grid needs no second to check it.
_SAFE_SPACING, _SAFE_WITH_LEVERAGE = 0.5, 0.25


def _by_point(value: Any, name: str, **bounds: float) -> Tensor:
    """Read a parameter that broadcasts to (..., T), and give it an axis for the grid."""
    return checked(value, name, **bounds)[..., None]


def _returns(
    volatility: Callable[[Tensor], Tensor], nu: Any, mean: Any
) -> Callable[[Tensor], Tensor]:
    """Return the emission: `mean` plus the volatility times a normal or Student t error."""
    mean = _by_point(mean, "mean")
    if nu is None:
        return lambda g: pm.Normal.dist(mean, volatility(g))
    nu = _by_point(nu, "nu", above=0)
    return lambda g: pm.StudentT.dist(nu, mu=mean, sigma=volatility(g))


def _exponential(beta: Any, floor: Any) -> Callable[[Tensor], Tensor]:
    beta, floor = _by_point(beta, "beta", above=0), _by_point(floor, "floor", least=0)
    return lambda g: beta * pt.exp(g / 2) + floor


class StochasticVolatilityRV(HiddenStateRV):
    """The Op behind `StochasticVolatility` and its variants."""


class _Volatility(StateSpace):
    """Its emission is a normal or Student t distribution."""

    rv_type = variable = StochasticVolatilityRV
    _parts = ReturnsParts


class StochasticVolatility(_Volatility):
    r"""Returns whose log variance is an autoregression, which is summed out on a grid.

    .. math::

        y_t = \text{mean} + \varepsilon_t (\beta e^{g_t / 2} + \text{floor}), \qquad
        g_{t+1} = \phi g_t + \sigma \eta_t

    All parameters broadcast against the data, ``(..., T)``. The state starts stationary.

    Parameters
    ----------
    name : str
    phi : tensor_like, between -1 and 1
    sigma, beta : tensor_like, positive
    nu : tensor_like, optional
        If given, :math:`\varepsilon` is Student t with `nu` degrees of freedom, not rescaled.
        Otherwise it is standard normal.
    rho : tensor_like, between -1 and 1, optional
        Leverage: the correlation of :math:`\eta_t` with :math:`\varepsilon_t`, or with its normal
        score if it is Student t. It is negative for stocks.
    floor : tensor_like, default 0
    mean : tensor_like, default 0
    grid : `Grid`, optional
        By default one is found that gives the log-likelihood to 0.01, as in `StateSpace`.
    observed, missing, series, steps, dims, shape, size, initval
        As in `HMM`; `init` and
        `rule` as in `StateSpace`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> with pm.Model():
    ...     phi, sigma = pm.Beta("phi", 20, 1.5), pm.HalfNormal("sigma", 0.5)
    ...     beta, returns = pm.LogNormal("beta", 0, 1), pmhmm.datasets.sp500()
    ...     y = pmhmm.StochasticVolatility("y", phi, sigma, beta, observed=returns)
    """

    def __new__(
        cls,
        name: str,
        phi: Any,
        sigma: Any,
        beta: Any,
        *,
        nu: Any = None,
        rho: Any = None,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), pm.Normal.dist)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        phi: Any,
        sigma: Any,
        beta: Any,
        *,
        nu: Any = None,
        rho: Any = None,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed model. The arguments are those of the class."""
        options = shared_options(locals(), "rule", "init")
        with errors_named_after(cls.__name__):
            if init is None:
                phi = checked(phi, "phi", above=-1, below=1)
            state, emission = AR1(phi, sigma), _returns(_exponential(beta, floor), nu, mean)
            if rho is None:
                return cls._on_grid(state, emission, grid, _safe_spacing=_SAFE_SPACING, **options)
            if rule != "density" or options.get("regimes") is not None:
                raise ValueError("leverage needs rule='density', and no regimes.")
            cls._check_options(options, LEVERAGE)
            options["_parameters"] = {"rho": real(rho, "rho", above=-1, below=1)}
            options["_parts"], options["_safe_spacing"] = LeveragedParts, _SAFE_WITH_LEVERAGE
            return cls._on_grid(state, emission, grid, **options)


class SVMt(_Volatility):
    r"""Stochastic volatility whose state moves by one of two autoregressions, drawn at each step.

    .. math:: g' = \phi_k g + \sigma_k \eta, \qquad \Pr(k = 0) = \alpha

    One :math:`\phi_k` may exceed 1, if :math:`\alpha \phi_0^2 + (1 - \alpha) \phi_1^2 < 1`.

    Parameters
    ----------
    name : str
    alpha : tensor_like
    phi, sigma : tensor_like, with a last axis of length 2
    beta, nu, floor, mean
        As in `StochasticVolatility`, like the further arguments. `nu` may be None.
    """

    def __new__(
        cls,
        name: str,
        alpha: Any,
        phi: Any,
        sigma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), pm.Normal.dist)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        alpha: Any,
        phi: Any,
        sigma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed model. The arguments are those of the class."""
        options = shared_options(locals(), "grid", "rule", "init")
        alpha = _by_point(alpha, "alpha", above=0, below=1)[..., None]
        phi, sigma = _pair(phi, "phi"), _pair(sigma, "sigma", above=0)

        def transition(g: Tensor) -> Tensor:
            weights = pt.concatenate([alpha, 1 - alpha], axis=-1)
            return pm.NormalMixture.dist(weights, phi * g[:, None], sigma)

        emission = _returns(_exponential(beta, floor), nu, mean)
        return cls._on_grid(transition, emission, _safe_spacing=_SAFE_SPACING, **options)


def _pair(value: Any, name: str, **bounds: float) -> Tensor:
    tensor = checked(value, name, **bounds)
    if tensor.ndim == 0 or tensor.type.shape[-1] not in (None, 2):
        raise ValueError(
            f"{name} has shape {tensor.type.shape}, but needs a last axis of length 2."
        )
    return tensor[..., None, :]


class MSSVt(_Volatility):
    r"""Stochastic volatility whose shocks change size with a Markov regime a.

    .. math:: g_t = \phi g_{t-1} + \sigma_{a_t} \eta_t

    Parameters
    ----------
    name : str
    P : tensor_like, shape (A, A)
        The regimes' transition matrix.
    phi, sigma : tensor_like
        A last axis is the regime.
    beta, nu, floor, mean
        As in `StochasticVolatility`, like the further arguments. `nu` may be None.
    """

    def __new__(
        cls,
        name: str,
        P: Any,
        phi: Any,
        sigma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        known_states: Any = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), pm.Normal.dist)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        P: Any,
        phi: Any,
        sigma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        known_states: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed model. The arguments are those of the class."""
        options = shared_options(locals(), "grid", "rule", "init")
        emission = _returns(_exponential(beta, floor), nu, mean)
        return cls._on_grid(
            AR1(phi, sigma), emission, regimes=P, _safe_spacing=_SAFE_SPACING, **options
        )


class SVVt(_Volatility):
    r"""Stochastic volatility whose shocks grow with the volatility.

    .. math:: g' = \phi g + \sqrt{\omega + \gamma e^g} \eta

    Parameters
    ----------
    name : str
    phi, omega, gamma : tensor_like
    beta, nu, floor, mean
        As in `StochasticVolatility`, like the further arguments. `nu` may be None.
    """

    def __new__(
        cls,
        name: str,
        phi: Any,
        omega: Any,
        gamma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), pm.Normal.dist)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        phi: Any,
        omega: Any,
        gamma: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed model. The arguments are those of the class."""
        options = shared_options(locals(), "grid", "rule", "init")
        phi = _by_point(phi, "phi", above=-1, below=1)
        omega, gamma = _by_point(omega, "omega", least=0), _by_point(gamma, "gamma", least=0)

        def transition(g: Tensor) -> Tensor:
            return pm.Normal.dist(phi * g, pt.sqrt(omega + gamma * pt.exp(g)))

        emission = _returns(_exponential(beta, floor), nu, mean)
        return cls._on_grid(transition, emission, _safe_spacing=_SAFE_SPACING, **options)


class GSVt(_Volatility):
    r"""Stochastic volatility whose variance moves by gamma steps.

    .. math::

        g' \sim \text{Gamma}(\phi g + \lambda, 1), \qquad
        y = \text{mean} + \varepsilon \beta \sqrt{g + \text{floor}}

    Parameters
    ----------
    name : str
    phi : tensor_like, from 0 to below 1
    lam : tensor_like, positive
    beta, nu, floor, mean
        As in `StochasticVolatility`, like the further arguments. `nu` may be None.
    """

    def __new__(
        cls,
        name: str,
        phi: Any,
        lam: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), pm.Normal.dist)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        phi: Any,
        lam: Any,
        beta: Any,
        nu: Any,
        *,
        floor: Any = 0,
        mean: Any = 0,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        censored: tuple[Any, Any] | None = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed model. The arguments are those of the class."""
        options = shared_options(locals(), "grid", "rule", "init")
        phi, lam = _by_point(phi, "phi", least=0, below=1), _by_point(lam, "lam", above=0)
        beta, floor = _by_point(beta, "beta", above=0), _by_point(floor, "floor", least=0)
        emission = _returns(lambda g: beta * pt.sqrt(g + floor), nu, mean)
        # No spacing is known to suit gamma moves. This only spares the search for a second mode:
        # the returns' densities have one in log g, as in the other models.
        options["_safe_spacing"] = float("inf")
        return cls._on_grid(lambda g: pm.Gamma.dist(phi * g + lam, 1), emission, **options)
