"""Harvey's model for counts whose level drifts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt

from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.counts.distribution import CountDistribution, check_constant_in_time
from pmhmm.distributions.counts.driven import Driven
from pmhmm.distributions.counts.emissions import Counted, GammaMixed, negative_binomial
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real, within
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor

_POSITIVE = {"above": 0}
_BOUNDS = {
    "omega": {"above": 0, "most": 1},
    "alpha": _POSITIVE,
    "beta": _POSITIVE,
    "exposure": _POSITIVE,
}
_FORGOTTEN = -23.0  # the log of a discount under which a count no longer matters


class PoissonGammaLevelRV(HiddenStateRV):
    """The Op behind `PoissonGammaLevel`."""


@dataclass(frozen=True)
class Level(Driven):
    """Its summary is the shape and rate of the level's gamma law."""

    def rules(self, parameters: Parameters) -> list[Rule]:
        return [within(parameters[name], name, **bounds) for name, bounds in _BOUNDS.items()]

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        return [firsts["alpha"], firsts["beta"]], []

    def linear(self, parameters: Parameters, x: Tensor, gaps: Any) -> list[tuple[Any, Any]]:
        return [(parameters["omega"], pt.switch(gaps, 0, v)) for v in (x, parameters["exposure"])]

    def _next(self, parameters: Parameters, summary: Summary) -> tuple[Tensor, Tensor]:
        shape, rate = (parameters["omega"] * summary[n] for n in range(2))
        return shape, pt.maximum(rate, 1e-300) / parameters["exposure"]

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        shape, rate = self._next(parameters, summary)
        return GammaMixed(shape=shape, rate=rate)

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        return negative_binomial(*self._next(now, summary))

    def reach(self, parameters: Parameters) -> Tensor:
        return (_FORGOTTEN / pt.minimum(pt.log(parameters["omega"].max()), -1e-9) + 1).astype(
            "int64"
        )


class PoissonGammaLevel(CountDistribution):
    r"""Harvey's Poisson-gamma model: Poisson counts around a level that drifts.

    The level's law is Gamma(a, b). Before each step both are multiplied by `omega`, so the count is
    negative binomial. Then the count is added to a, and `exposure` to b. A gap adds nothing.

    Parameters
    ----------
    name : str
    omega : tensor_like, broadcasts to (..., T)
        The discount, above 0 and at most 1. A smaller one forgets the past sooner.
    alpha, beta : tensor_like, one number or shape (N, 1)
        The shape a and rate b before each series' first step.
    exposure : tensor_like, broadcasts to (..., T), default 1
        Multiplies the level. For covariates use ``exp(X @ coefficients)``.
    observed, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> with pm.Model():
    ...     omega = pm.Beta("omega", 4, 1)
    ...     count = pmhmm.PoissonGammaLevel("count", omega, 2, 0.1, observed=[13, 14, 8, 10])
    """

    rv_type = variable = PoissonGammaLevelRV

    def __new__(
        cls,
        name: str,
        omega: Any,
        alpha: Any,
        beta: Any,
        *,
        exposure: Any = 1,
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
        omega: Any,
        alpha: Any,
        beta: Any,
        *,
        exposure: Any = 1,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed PoissonGammaLevel. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("PoissonGammaLevel"):
            given = zip(_BOUNDS.items(), (omega, alpha, beta, exposure), strict=True)
            parameters = {name: real(value, name, **bounds) for (name, bounds), value in given}
            check_constant_in_time(alpha=parameters["alpha"], beta=parameters["beta"])
            return cls._driven(Level(), parameters, **options)
