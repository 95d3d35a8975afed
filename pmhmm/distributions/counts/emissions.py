"""The laws of the next count, which no PyMC distribution gives, in the place of an emission."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.emissions.emission import Bounds, Emission
from pmhmm.inputs.dists import evaluated
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.inputs.observed import Support, fill_gaps
from pmhmm.inputs.shapes import Argument
from pmhmm.intervals import log_lower_tail, log_upper_tail
from pmhmm.ops.convolution import SLACK, Count, log_sum_is
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Shape, Tensor, joined
from pmhmm.ops.survival import log_total, safe_log

_NO_DIGITS = 1e-8  # an upper tail this small is not taken as one minus the cdf
_OF_A_DIST: dict[str, Callable[..., Tensor]] = {
    "logp": guarded_logp,
    "logcdf": log_lower_tail,
    "logccdf": log_upper_tail,
}


@dataclass(frozen=True)
class Counted(Emission):
    """It is made from the parameters whenever it is needed, so it has no components.

    This base only stands for the support, until data or a size say what the law is.
    """

    components: tuple[Tensor, ...] = ()
    listed: bool = False
    support: Support = Support("int64", 0, True)  # noqa: RUF009

    @property
    def event_shape(self) -> Shape:
        return ()

    @property
    def has_cdf(self) -> bool:
        return True

    def arguments(self, states: int | None) -> list[Argument]:
        return []

    def of_counts(self, what: str, x: Tensor) -> Tensor:
        """Return "logp", "logcdf" or "logccdf" at counts (..., T), as (K, ..., T)."""
        raise NotImplementedError

    def varies_in_time(self, states: int | None) -> bool:
        return True

    def at(self, what: str, *values: Tensor) -> Tensor:
        what, (x,) = "logp" if what in ("each logp", "mass") else what, values
        is_inside = (x >= 0) & (x < np.inf) & (pt.eq(x, pt.floor(x)) | np.bool_(what != "logp"))
        found = self.of_counts(what, pt.switch(is_inside, x, 0).astype("int64"))
        is_sure = {"logp": np.False_, "logcdf": x > 0, "logccdf": x < 0}[what]
        return pt.switch(is_inside, found, pt.switch(is_sure, 0.0, -np.inf))

    def at_one_value(self, observation: np.ndarray) -> Tensor:
        return self.of_counts("logp", pt.constant(observation.astype("int64").reshape(1)))

    def log_density(
        self, value: Tensor, missing: Tensor, bounds: Bounds = ()
    ) -> tuple[Tensor, list[Rule]]:
        filled, gaps = fill_gaps(value, missing, self.support)
        terms = pt.switch(filled < 0, -np.inf, self.of_counts("logp", pt.maximum(filled, 0)))
        return pt.switch(gaps, 0.0, terms), []


def _of_dist(what: str, dist: Tensor, x: Tensor) -> Tensor:
    return evaluated(_OF_A_DIST[what], dist, [x], 0)[0].astype("float64")


def _of_point(what: str, point: Tensor, x: Tensor) -> Tensor:
    is_sure = {"logp": pt.eq(x, point), "logcdf": x >= point, "logccdf": x < point}[what]
    return pt.switch(is_sure, np.float64(0), -np.inf)


@dataclass(frozen=True)
class Sum(Counted):
    """One state, which emits the sum of independent counts."""

    counts: tuple[Count, ...] = ()

    def of_counts(self, what: str, x: Tensor) -> Tensor:
        counts = list(self.counts)
        if what == "logp":
            return log_sum_is(counts, x)[None]
        below = pt.minimum(log_sum_is([*counts, SLACK], x), 0.0)
        if what == "logcdf":
            return below[None]
        first, second = (log_sum_is(counts, x + n) for n in (1, 2))
        geometric = first - pt.log(-pt.expm1(pt.switch(second < first, second - first, -1.0)))
        return pt.switch(below < -_NO_DIGITS, pt.log(-pt.expm1(below)), geometric)[None]


def negative_binomial(shape: Tensor, rate: Tensor) -> Tensor:
    """Return the Poisson distribution whose mean is Gamma(shape, rate)."""
    return pm.NegativeBinomial.dist(n=pt.maximum(shape, 1e-300), p=rate / (rate + 1))


@dataclass(frozen=True)
class GammaMixed(Counted):
    """One state that emits `negative_binomial`. PyMC's logp loses a shape below 1e-16."""

    shape: Tensor = None
    rate: Tensor = None

    def of_counts(self, what: str, x: Tensor) -> Tensor:
        a, some = self.shape, pt.maximum(x, 1)
        if what != "logp":
            dist = negative_binomial(a, self.rate)
            return _of_dist(what, dist, pt.atleast_Nd(x, n=dist.ndim))[None]
        ways = safe_log(a) + pt.gammaln(a + some) - pt.gammaln(a + 1) - pt.gammaln(some + 1.0)
        return (
            pt.switch(x > 0, ways, 0.0) - a * pt.log1p(1 / self.rate) - x * pt.log1p(self.rate)
        )[None]


@dataclass(frozen=True)
class Shifted(Counted):
    """State k emits k plus an innovation."""

    innovation: Tensor = None
    count: Tensor = None  # K

    @property
    def has_cdf(self) -> bool:
        return Emission.read(self.innovation).has_cdf

    def of_counts(self, what: str, x: Tensor) -> Tensor:
        x = pt.atleast_Nd(x, n=self.innovation.ndim)
        rest = x - pt.shape_padright(pt.arange(self.count, dtype="int64"), x.ndim)
        own = _of_dist(what, self.innovation, pt.maximum(rest, 0))
        return pt.switch(rest < 0, _of_point(what, 0, rest), own)


@dataclass(frozen=True)
class Copies(Counted):
    """Each state emits one of n given values, or else a fresh one from `marginal`."""

    marginal: Tensor = None
    values: Tensor = None  # (K, ..., T, n), or (K, n)
    weights: Tensor = None  # (..., T, n + 1); the last is that of a fresh value

    @property
    def has_cdf(self) -> bool:
        return Emission.read(self.marginal).has_cdf

    def of_counts(self, what: str, x: Tensor) -> Tensor:
        x = pt.atleast_Nd(x, n=max(self.marginal.ndim, self.weights.ndim - 1, self.values.ndim - 2))
        values = pt.expand_dims(self.values, tuple(range(1, x.ndim + 3 - self.values.ndim)))
        options = [
            _of_point(what, values, x[..., None]),
            _of_dist(what, self.marginal, x)[..., None],
        ]
        return log_total(joined(options) + safe_log(self.weights))[..., 0]
