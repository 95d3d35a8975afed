"""Integer-valued autoregressions."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.counts.distribution import CountDistribution, check_constant_in_time
from pmhmm.distributions.counts.emissions import Counted
from pmhmm.distributions.counts.innovations import parameters_of, read_count
from pmhmm.distributions.counts.thinning import Kind, PoissonThinning, Switches, Thinning
from pmhmm.inputs.dists import check_unnamed
from pmhmm.inputs.errors import errors_named_after, warn
from pmhmm.inputs.parameters import real, whole
from pmhmm.inputs.series import read_series
from pmhmm.inputs.shapes import Argument, as_shape
from pmhmm.inputs.trial_values import known, known_shape
from pmhmm.ops.graphs.layout import Tensor, lengths

_ONE = pt.constant(1.0, dtype="float64")
_MOST_LAGS = 60


class INARRV(HiddenStateRV):
    """The Op behind `INAR`."""


class BranchingRV(HiddenStateRV):
    """The Op behind `Branching`."""


class BinomialARRV(HiddenStateRV):
    """The Op behind `BinomialAR`."""


def _with_lag_axis(alpha: Tensor, options: dict[str, Any]) -> tuple[Tensor, int]:
    """No series has as many lags as steps, so a last axis of that length is time."""
    stated = options.get("steps") if options.get("shape") is None else options["shape"]
    data = known_shape(read_series(options.get("series"))[0])
    data = known(as_shape(stated, "shape")) if stated is not None else data if data != (1,) else ()
    steps = data[-1] if data else None
    order = known_shape(alpha)[-1] if alpha.ndim else steps
    if order == steps and (alpha.ndim == 0 or (order or 0) > 2):
        return alpha[..., None], 1
    if not order or order > _MOST_LAGS:
        raise ValueError(
            f"alpha has shape {known_shape(alpha)}, but its last axis is the lag, and needs a "
            f"known length of at most {_MOST_LAGS}. With covariates its shape is (T, p)."
        )
    if steps and order == steps - 1 > 2:
        warn(
            f"alpha has length {order}, which is taken as {order} lags of {steps} steps. To vary "
            f"in time it needs one value for each step, {steps}."
        )
    if options.get("shape") is not None:
        Argument("alpha", lengths(alpha)[:-1], (order,), "row").check(data)
    return pt.specify_shape(alpha, (*alpha.type.shape[:-1], order)), order


class INAR(CountDistribution):
    r"""An integer-valued autoregression of order p.

    .. math:: X_t = \alpha_1 \circ X_{t-1} + \dots + \alpha_p \circ X_{t-p} + \varepsilon_t

    Each :math:`\alpha \circ X` is an independent Binomial(X, α). With p = 1 and ``pm.Poisson``
    innovations the start is stationary and gaps are summed out. Otherwise the likelihood is
    conditional on the first p values, and on the p after each gap.

    Parameters
    ----------
    name : str
    alpha : tensor_like, broadcasts to (..., T, p)
        The survival probability at each lag, newest first. One number means p = 1. For one
        value per series, use shape (N, 1, 1).
    innovation : unnamed distribution of counts, whose batch shape broadcasts to (..., T)
    concentration : tensor_like, broadcasts to (..., T), optional
        Makes the thinning beta-binomial: α is drawn anew from a Beta with mean `alpha` whose
        parameters add up to this.
    initial : tensor_like, shape (..., p), optional
        The first values of a random draw, if the likelihood is conditional on them; oldest first.
        The default is the observed ones, or 0.
    observed, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> with pm.Model():
    ...     alpha, mu = pm.Beta("alpha", 2, 2), pm.LogNormal("mu", 2, 1)
    ...     count = pmhmm.INAR("count", alpha, pm.Poisson.dist(mu), observed=[13, 14, None, 10])
    """

    rv_type = variable = INARRV

    def __new__(
        cls,
        name: str,
        alpha: Any,
        innovation: Any,
        *,
        concentration: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        initial: Any = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), Counted)

    @classmethod
    def dist(
        cls,
        alpha: Any,
        innovation: Any,
        *,
        concentration: Any = None,
        missing: Any = None,
        series: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed INAR. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("INAR"):
            is_plain, innovation = concentration is None, read_count(innovation, "innovation")
            bounds = {"least": 0, "most": 1} if is_plain else {"above": 0, "below": 1}
            alpha, order = _with_lag_axis(real(alpha, "alpha", **bounds), options)
            if is_plain and order == 1 and isinstance(innovation.owner.op, pm.Poisson):
                parameters = {"alpha": alpha[..., 0], "mu": parameters_of(innovation)[0]}
                return cls._driven(PoissonThinning(), parameters, **options)
            size = _ONE if is_plain else real(concentration, "concentration", above=0)
            dynamics = Thinning(order, "binomial" if is_plain else "beta_binomial")
            parameters = {"alpha": alpha, "size": size, "innovation": innovation}
            return cls._driven(dynamics, parameters, **options)


def _read_offspring(offspring: Any) -> tuple[Kind, Tensor, Tensor]:
    check_unnamed(offspring, "offspring")
    kinds: dict[type, Kind] = {
        pm.Bernoulli: "binomial",
        pm.Binomial: "binomial",
        pm.Poisson: "poisson",
        pm.NegativeBinomial: "negative_binomial",
    }
    for family, kind in kinds.items():
        if isinstance(offspring.owner.op, family):
            *size, alpha = parameters_of(offspring)
            return kind, size[0] if size else _ONE, alpha
    raise ValueError(
        "offspring must be closed under sums: Poisson, NegativeBinomial, Binomial or Bernoulli. "
        "A geometric law from 0 is a NegativeBinomial with alpha=1."
    )


class Branching(CountDistribution):
    """A branching process with immigration: each unit is replaced by a random number.

    The likelihood is conditional on the first value, and on the one after each gap.

    Parameters
    ----------
    name : str
    offspring : unnamed Poisson, NegativeBinomial, Binomial or Bernoulli distribution
        What one unit leaves. Its batch shape broadcasts to (..., T), as that of the next does.
    innovation : unnamed distribution of counts
        The immigrants.
    initial, observed, missing, series, steps, dims, shape, size, initval
        As for `INAR`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> cases = pmhmm.Branching.dist(pm.Poisson.dist(0.8), pm.Poisson.dist(2), steps=50)
    """

    rv_type = variable = BranchingRV

    def __new__(
        cls,
        name: str,
        offspring: Any,
        innovation: Any,
        *,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        initial: Any = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), Counted)

    @classmethod
    def dist(
        cls,
        offspring: Any,
        innovation: Any,
        *,
        missing: Any = None,
        series: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed Branching. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("Branching"):
            (kind, size, alpha), added = (
                _read_offspring(offspring),
                read_count(innovation, "innovation"),
            )
            parameters = {"alpha": alpha[..., None], "size": size, "innovation": added}
            return cls._driven(Thinning(1, kind), parameters, **options)


class BinomialAR(CountDistribution):
    r"""The binomial autoregression, for counts from 0 to n.

    .. math:: X_t = \alpha \circ X_{t-1} + \beta \circ (n - X_{t-1})

    The start is stationary, and gaps are summed out.

    Parameters
    ----------
    name : str
    n : int, or one for each series, shape (N, 1)
    alpha, beta : tensor_like, broadcast to (..., T)
        The probability that a unit stays in the count, and that one outside joins it.
    observed, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pmhmm
    >>> beds_in_use = pmhmm.BinomialAR.dist(12, 0.8, 0.3, steps=50)
    """

    rv_type = variable = BinomialARRV

    def __new__(
        cls,
        name: str,
        n: Any,
        alpha: Any,
        beta: Any,
        *,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), Counted)

    @classmethod
    def dist(
        cls,
        n: Any,
        alpha: Any,
        beta: Any,
        *,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed BinomialAR. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("BinomialAR"):
            chances = {"alpha": alpha, "beta": beta}
            parameters = {name: real(v, name, least=0, most=1) for name, v in chances.items()}
            check_constant_in_time(n=(n := whole(n, "n")))
            return cls._driven(Switches(), {"n": n} | parameters, **options)
