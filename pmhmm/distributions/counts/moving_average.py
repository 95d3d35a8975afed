"""Counts that keep part of the last innovation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.counts.carrying import MOST_STATES, Carrying
from pmhmm.distributions.counts.distribution import CountDistribution
from pmhmm.distributions.counts.emissions import Counted, Shifted
from pmhmm.distributions.counts.innovations import (
    log_pmf,
    reach,
    read_count,
    rules_of,
    typical_count,
)
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.dists import resized
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real, within
from pmhmm.ops.convolution import binomial, log_sum_is
from pmhmm.ops.graphs.checks import Rule, VaryingSize
from pmhmm.ops.graphs.layout import Shape, Tensor
from pmhmm.ops.stationary import solve_stationary
from pmhmm.ops.survival import safe_log

_BOUNDS = {"alpha": {"least": 0, "below": 1}, "beta": {"least": 0, "most": 1}}
_MOST_INNOVATION = 8 * MOST_STATES


class INMARV(HiddenStateRV):
    """The Op behind `INMA`."""


class INARMARV(HiddenStateRV):
    """The Op behind `INARMA`."""


def _log_kept(parameters: Parameters, count: Tensor, innovation: Tensor, kept: Tensor) -> Tensor:
    """Return log Pr(α∘`count` + β∘`innovation` = `kept`), after the parameters' own axes."""
    pairs = [(n, parameters.get(name)) for name, n in (("alpha", count), ("beta", innovation))]
    ndim = max(count.ndim, innovation.ndim)
    return log_sum_is(
        [binomial(n, pt.shape_padright(p, ndim)) for n, p in pairs if p is not None], kept
    )


@dataclass(frozen=True)
class MovingAverage(Carrying):
    """Parameters: `beta`, `innovation` and perhaps `alpha`. The state is the last α∘X + β∘ε."""

    def rules(self, parameters: Parameters) -> list[Rule]:
        own = [
            within(parameters[n], n, **bounds) for n, bounds in _BOUNDS.items() if n in parameters
        ]
        return [*own, *rules_of(parameters["innovation"])]

    def whole(self, parameters: Parameters, largest: Tensor) -> Tensor:
        alpha, innovation = pt.max(parameters.get("alpha", 0.0)), parameters["innovation"]
        share, usual = alpha + parameters["beta"].max(), typical_count(innovation)
        centre = share * pt.maximum((usual.max() + 1) / (1 - alpha), largest)
        tail = share * (reach(innovation) - usual.min())
        whole = centre + pt.sqrt(tail**2 / (1 - alpha**2) + 80 * centre) + 12
        is_fine = (whole > 0) & (whole < 1e9) & (reach(innovation) <= _MOST_INNOVATION)
        size = pt.switch(is_fine, whole, 1e9).astype("int64")
        return VaryingSize("pmhmm: the number of states is negative.")(size, size >= 0)

    def unseen(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        innovation, states = parameters["innovation"], parameters["states"]
        kept = pt.arange(parameters["whole"], dtype="int64")
        added = pt.arange(pt.minimum(reach(innovation), _MOST_INNOVATION) + states, dtype="int64")
        by_innovation = pt.exp(_log_kept(parameters, added[:, None], added[:, None], kept))
        fresh = (pt.exp(log_pmf(innovation, added)[0])[..., None] * by_innovation).sum(axis=-2)
        if "alpha" in parameters:
            alpha, rise = pt.shape_padright(parameters["alpha"], 2), kept - kept[:, None]
            survive = pt.exp(log_sum_is([binomial(kept[:, None], alpha)], kept))
            moves = survive @ pt.switch(rise < 0, 0.0, fresh[..., pt.maximum(rise, 0)])
            start = solve_stationary(moves)
        else:
            moves, start = fresh[..., None, :] * pt.ones_like(kept)[:, None], fresh
        return safe_log(start[..., :states]), safe_log(moves[..., :states, :states])

    def seen(self, parameters: Parameters, counts: Tensor) -> Tensor:
        states, counts = pt.arange(parameters["states"], dtype="int64"), counts[:, None, None]
        innovation = counts - states[:, None]
        kept = pt.switch(innovation < 0, -1, states)
        return _log_kept(parameters, counts, pt.maximum(innovation, 0), kept)

    def emission(self, parameters: Parameters) -> Emission:
        return Shifted(innovation=parameters["innovation"], count=parameters["states"])

    def step(self, now: Parameters, state: Summary) -> tuple[Tensor, Summary]:
        count = state[0].astype("int64") + now["innovation"]
        kept = pm.Binomial.dist(now["innovation"], now["beta"])
        kept = kept + pm.Binomial.dist(count, now["alpha"]) if "alpha" in now else kept
        return count, [kept]

    def first_state(self, parameters: Parameters, shape: Shape) -> Tensor | None:
        if "alpha" in parameters:
            return None
        return pm.Binomial.dist(resized(parameters["innovation"], shape), parameters["beta"])


def _read(innovation: Any, **chances: Any) -> Parameters:
    own = {name: real(value, name, **_BOUNDS[name]) for name, value in chances.items()}
    return own | {"innovation": read_count(innovation, "innovation")}


class INMA(CountDistribution):
    r"""The integer-valued moving average of order 1, with its innovations summed out.

    .. math:: X_t = \varepsilon_t + \beta \circ \varepsilon_{t-1}

    The start is stationary and gaps are summed out. Counts may be up to 200. The parameters may
    differ between series, with shape (N, 1), but not in time.

    Parameters
    ----------
    name : str
    beta : tensor_like
        The probability that a unit of the last innovation counts again.
    innovation : unnamed distribution of counts
    observed, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> counts = pmhmm.INMA.dist(0.6, pm.Poisson.dist(2), steps=50)
    """

    rv_type = variable = INMARV

    def __new__(
        cls,
        name: str,
        beta: Any,
        innovation: Any,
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
        beta: Any,
        innovation: Any,
        *,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed INMA. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("INMA"):
            return cls._carrying(MovingAverage(), _read(innovation, beta=beta), **options)


class INARMA(CountDistribution):
    r"""The integer-valued ARMA(1, 1), with its innovations summed out. See `INMA` for its limits.

    .. math:: X_t = \alpha \circ X_{t-1} + \varepsilon_t + \beta \circ \varepsilon_{t-1}

    Parameters
    ----------
    name : str
    alpha : tensor_like
        The probability that a unit of the last count survives; below 1.
    beta : tensor_like
        The probability that a unit of the last innovation counts again.
    innovation : unnamed distribution of counts
    observed, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> counts = pmhmm.INARMA.dist(0.5, 0.3, pm.Poisson.dist(2), steps=50)
    """

    rv_type = variable = INARMARV

    def __new__(
        cls,
        name: str,
        alpha: Any,
        beta: Any,
        innovation: Any,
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
        alpha: Any,
        beta: Any,
        innovation: Any,
        *,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed INARMA. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("INARMA"):
            return cls._carrying(
                MovingAverage(), _read(innovation, alpha=alpha, beta=beta), **options
            )
