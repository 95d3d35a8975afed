"""The state-space model with one continuous state."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import explicit_graph_inputs

from pmhmm.distributions.base.distribution import HiddenStateDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import Joint
from pmhmm.distributions.gridded.dynamics import AR1_PARAMETERS, Gridded
from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.state_transforms import link_for
from pmhmm.grid import AR1, Grid
from pmhmm.inputs import probabilities
from pmhmm.inputs.dists import called, check_unnamed, is_distribution, leaves_of
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.trial_values import is_fixed, known_shape, trial_values
from pmhmm.limits import NO_REGIMES, check_supported
from pmhmm.ops.graphs.layout import Tensor, joined

_PLACEHOLDER_POINTS = 13
_BROADCASTING = (
    "g is a vector of grid points, and belongs on the last batch axis. Give what varies in time "
    "an axis for it, as in `x[:, None] + g`."
)


class StateSpaceRV(HiddenStateRV):
    """The Op behind `StateSpace`."""


class StateSpace(HiddenStateDistribution):
    r"""A model with one continuous Markov state g, which is summed out on a grid.

    .. math:: p(y) = \int p(g_1) p(y_1 | g_1) \prod_t p(g_t | g_{t-1}) p(y_t | g_t) \, dg

    Parameters
    ----------
    name : str
    transition : `AR1`, or a function from g to an unnamed distribution
        The law of the next state. g is the vector of N grid points, and the distribution's batch
        shape broadcasts to ``(..., T, N)``. Its value at t is the move into t.
    emission : function from g to an unnamed distribution
        Likewise, the law of the observation.
    grid : `Grid`, optional
        By default one is found for each value of the parameters, such that the log-likelihood is
        good to 0.01. Where none is, that is an error, and -inf to a sampler. JAX needs a `Grid`.
    rule : {"density", "cell"}
        A move's weight: the density at the point, which converges fast for smooth moves; or the
        cell's probability, which serves for moves that are narrower than a cell or unbounded.
    init : unnamed distribution, optional
        The law of the first g, with a batch shape that broadcasts to ``(...)``. With a `Grid` it
        may be one probability for each cell. The default is stationary.
    regimes : tensor_like, broadcasts to (..., T, A, A), optional
        The transition matrix of a second, discrete state. Either function may then take
        ``(g, regime)``, two vectors of one length, and `transition` may be a list of A. The regime
        at t governs the move into t and the observation at t.
    observed, categories, missing, series, late_entry, steps, dims, shape, size, initval
        As in `HMM`. With
        `lags`, the emission takes `past` as its last argument. `known_states` names regimes.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> with pm.Model():
    ...     state = pmhmm.AR1(pm.Uniform("phi", -1, 1), pm.HalfNormal("sigma", 0.3))
    ...     beta = pm.LogNormal("beta", 3, 1)
    ...     rate = lambda g: pm.Poisson.dist(beta * pm.math.exp(g))
    ...     count = pmhmm.StateSpace("count", state, rate, observed=pmhmm.datasets.earthquakes())
    """

    rv_type = variable = StateSpaceRV
    _parts: ClassVar[type[GridParts]] = GridParts

    def __new__(
        cls,
        name: str,
        transition: Any,
        emission: Callable[..., Tensor],
        *,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        regimes: Any = None,
        observed: Any = None,
        categories: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), lambda: _trial_emitter(emission, regimes, lags))

    @classmethod
    def dist(
        cls,
        transition: Any,
        emission: Callable[..., Tensor],
        *,
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        regimes: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed state-space model. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after(cls.__name__):
            return cls._on_grid(transition, emission, grid, rule, init, regimes, **options)

    @classmethod
    def _on_grid(
        cls,
        transition: Any,
        emission: Callable[..., Tensor],
        grid: Grid | None = None,
        rule: Literal["density", "cell"] = "density",
        init: Any = None,
        regimes: Any = None,
        *,
        series: Any = None,
        _safe_spacing: float | None = None,
        _parts: type[GridParts] | None = None,
        _parameters: Parameters | None = None,
        **kwargs: Any,
    ) -> Tensor:
        if rule not in ("density", "cell"):
            raise ValueError(f"rule is {rule!r}, but must be 'density' or 'cell'.")
        if grid is not None and not isinstance(grid, Grid):
            raise TypeError(f"grid is {grid!r}, but must be a `pmhmm.Grid(lower, upper, size)`.")
        parameters, count = _read_regimes(regimes)
        cells = _placeholders(count)
        moves = _read_transition(transition, cells, count if regimes is not None else None)
        functions = tuple(name for name in moves if name not in AR1_PARAMETERS)
        if rule == "cell":
            _check_cdfs({name: moves[name] for name in functions})
        else:
            _check_densities({name: moves[name] for name in functions} | {"init": init})
        start = _read_init(init, grid.size * count if grid else None, rule)
        if not (functions or start or grid or parameters):
            _check_stationary(moves["phi"])
        is_law = is_distribution(init)
        per_series = bool(start) and series is not None and start["init"].ndim > (not is_law)
        dynamics = Gridded(
            functions,
            rule,
            "identity" if grid or not functions else link_for([moves[name] for name in functions]),
            grid.size if grid else None,
            count,
            is_law,
            per_series,
            _safe_spacing if rule == "density" else None,
        )
        bounds = {"lower": grid.lower, "upper": grid.upper} if grid else {}
        parameters = moves | (_parameters or {}) | parameters | start | bounds | cells
        if regimes is None and "known_states" in kwargs:
            check_supported("StateSpace", "known_states", [NO_REGIMES])
        law = _emitter(emission, cells, regimes is not None, kwargs.get("lags"))
        return cls._unnamed(
            dynamics, parameters, law, _parts or cls._parts, series=series, **kwargs
        )


def _placeholders(regimes: int) -> Parameters:
    g = np.linspace(0.1, 0.9, _PLACEHOLDER_POINTS).repeat(regimes)
    regime = np.arange(len(g)) % regimes
    return {"g": pytensor.shared(g, "g"), "regime": pytensor.shared(regime, "regime")}


def _read_regimes(regimes: Any) -> tuple[Parameters, int]:
    if regimes is None:
        return {}, 1
    if np.isscalar(regimes):
        raise TypeError(f"regimes is {regimes!r}, but must be their transition matrix, (A, A).")
    matrix, _ = probabilities.transition_matrix(regimes, "regimes")
    if not (count := probabilities.count_states(matrix)):
        raise ValueError("the number of regimes cannot be told. Give `regimes` a fixed shape.")
    return {"regimes": pt.specify_shape(matrix, (*matrix.type.shape[:-2], count, count))}, count


def _trial_emitter(function: Any, regimes: Any, lags: Any) -> Any:
    return _emitter(function, _placeholders(_read_regimes(regimes)[1]), regimes is not None, lags)


def _emitter(function: Any, cells: Parameters, has_regimes: bool, lags: Any) -> Any:
    """Return the emission on the placeholders, or with lags a function from `past` to that."""
    if lags is None:
        return _called(function, "emission", cells, has_regimes)
    return lambda past: _called(function, "emission", cells, has_regimes, past)


def _called(function: Any, name: str, cells: Parameters, has_regimes: bool, *past: Tensor) -> Any:
    """Return the distribution that a user's function makes of the placeholders."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function of the grid points, as in `lambda g: pm.Normal.dist(g, 1)`,"
            f" but is of type {type(function).__name__}."
        )
    required = [
        p
        for p in inspect.signature(function).parameters.values()
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    wanted = max(len(required), 1) - len(past)
    if wanted < 1:
        raise TypeError(f"with `lags`, {name} must take `past` last, as in `lambda g, past: ...`.")
    if wanted > 1 and not has_regimes:
        raise TypeError(
            f"{name} takes {len(required)} arguments, but without `regimes` gets only g."
        )
    made = called(function, name, *list(cells.values())[:wanted], *past)
    is_joint = isinstance(made, Joint) and name == "emission"
    for dist, is_block in made.pieces if is_joint else [(made, False)]:
        check_unnamed(dist, f"what {name} returns")
        if (axis := dist.ndim - dist.owner.op.ndim_supp - is_block - 1) < 0:
            continue
        size = known_shape(dist)[axis]
        can_run = all(isinstance(v, SharedVariable) for v in explicit_graph_inputs([dist]))
        follows = dist.type.shape[axis] is None and size == len(cells["g"].get_value())
        if not (follows or size == 1 or (size is None and not can_run)):
            raise ValueError(
                f"the distribution from {name} does not broadcast with g. {_BROADCASTING}"
            )
    return made


def _read_transition(transition: Any, cells: Parameters, regimes: int | None) -> Parameters:
    if isinstance(transition, list | tuple):
        if len(transition) != regimes:
            there = f"there are {regimes} regimes" if regimes else "`regimes` is not given"
            raise ValueError(f"transition lists {len(transition)} moves, but {there}.")
        if all(isinstance(each, AR1) for each in transition):
            return {
                name: joined([getattr(each, name)[..., None] for each in transition])
                for name in AR1_PARAMETERS
            }
        named = {f"transition[{a}]": _as_function(each) for a, each in enumerate(transition)}
    elif isinstance(transition, AR1):
        moves = {name: getattr(transition, name) for name in AR1_PARAMETERS}
        for name, value in moves.items():
            if regimes and value.ndim and (shape := known_shape(value))[-1] not in (1, regimes):
                raise ValueError(
                    f"{name} has shape {shape} but there are {regimes} regimes. Its last axis is "
                    f"the regime: ({regimes},), or (T, 1) to vary in time alone."
                )
        return moves
    else:
        named = {"transition": transition}
    moves = {name: _called(each, name, cells, bool(regimes)) for name, each in named.items()}
    for name, dist in moves.items():
        if dist.owner.op.ndim_supp or not dist.dtype.startswith("float"):
            raise ValueError(
                f"{name} must return a continuous distribution of one number. "
                "For discrete states, use `pmhmm.HMM`."
            )
    return moves


def _as_function(move: Any) -> Any:
    if not isinstance(move, AR1):
        return move
    constant, phi, sigma = (getattr(move, name)[..., None] for name in AR1_PARAMETERS)
    return lambda g: pm.Normal.dist(constant + phi * g, sigma)


def _check_cdfs(dists: Parameters) -> None:
    for name, dist in dists.items():
        if not Emission.read(dist).has_cdf:
            raise ValueError(f"rule='cell' needs the cdf of {name}, which PyMC does not have.")


def _check_densities(dists: dict[str, Any]) -> None:
    for name, dist in dists.items():
        leaves = leaves_of(dist) if is_distribution(dist) else []
        if any(isinstance(leaf.owner.op, pm.DiracDelta | pm.Censored) for leaf in leaves):
            raise ValueError(
                f"{name} has a point mass, which has no density. Pass `rule='cell'` and a `grid`, "
                "or give it a width that a grid can resolve."
            )


def _check_stationary(phi: Tensor) -> None:
    if is_fixed(phi) and all(
        abs(values).min() >= 1 for values in trial_values(phi) or [np.zeros(1)]
    ):
        raise ValueError(
            "phi is not between -1 and 1, so the state has no stationary distribution. Pass "
            "`init`, the law of the first state, as in `pm.Normal.dist(0, 10)`."
        )


def _read_init(init: Any, cells: int | None, rule: str) -> Parameters:
    if init is None:
        return {}
    if not is_distribution(init) or (cells and init.owner.op.ndim_supp == 1 and init.name):
        if not cells:
            raise TypeError(
                "init must be the law of the first state, as in `pm.Normal.dist(0, 10)`. "
                "Probabilities of cells need a `grid`."
            )
        return {"init": probabilities.initial_distribution(init, cells)}
    check_unnamed(init, "init")
    if init.owner.op.ndim_supp or not init.dtype.startswith("float"):
        raise ValueError("init must be a continuous distribution of one number.")
    if rule == "cell":
        _check_cdfs({"init": init})
    return {"init": init}
