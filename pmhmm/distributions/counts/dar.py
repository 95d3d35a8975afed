"""Discrete autoregressions and their moving-average forms, for any marginal distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytensor.tensor as pt

from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.counts.copying import CopiesHidden, CopiesLast, CopiesRecent
from pmhmm.distributions.counts.distribution import CountDistribution, check_constant_in_time
from pmhmm.distributions.counts.emissions import Counted
from pmhmm.distributions.counts.innovations import read_marginal
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real
from pmhmm.inputs.probabilities import initial_distribution
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor


class DARRV(HiddenStateRV):
    """The Op behind `DAR`."""


class DARMARV(HiddenStateRV):
    """The Op behind `DARMA`."""


class NDARMARV(HiddenStateRV):
    """The Op behind `NDARMA`."""


def _read_weights(weights: Any) -> tuple[Tensor, int]:
    weights = initial_distribution(weights, None, "weights")
    if not (count := known_shape(weights)[-1]):
        raise ValueError("weights needs a last axis of known length.")
    return pt.specify_shape(weights, (*weights.type.shape[:-1], count)), count


class _Copying(CountDistribution):
    """Its values may be categories."""

    @classmethod
    def _of_categories(cls, emission: Emission, options: Mapping[str, Any]) -> Emission:
        return Emission.read(read_marginal(options["marginal"]))


class DAR(_Copying):
    """The discrete autoregression: copy one of the last p values, or else draw from the marginal.

    With p = 1 the start is stationary and gaps are summed out. Otherwise the likelihood is
    conditional on the first p values, and on the p after each gap. For a few categories,
    `MarkovChain` with `transitions.dar` has a stationary start and exact gaps at any order.

    Parameters
    ----------
    name : str
    rho : tensor_like, broadcasts to (..., T)
        The probability of a copy.
    marginal : unnamed distribution of counts, or the probabilities of 0 to K - 1
        It may differ between series, with batch shape (N, 1), but not in time.
    weights : tensor_like, broadcasts to (..., T, p), optional
        The probability that each lag is the one copied, newest first. The default is p = 1.
    categories : list, optional
        As for `HMM`, if the marginal is categorical.
    initial, observed, missing, series, steps, dims, shape, size, initval
        As for `INAR`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> counts = pmhmm.DAR.dist(0.6, pm.Poisson.dist(4), [0.7, 0.3], steps=50)
    """

    rv_type = variable = DARRV

    def __new__(
        cls,
        name: str,
        rho: Any,
        marginal: Any,
        weights: Any = None,
        *,
        observed: Any = None,
        categories: Any = None,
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
        rho: Any,
        marginal: Any,
        weights: Any = None,
        *,
        missing: Any = None,
        series: Any = None,
        initial: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed DAR. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("DAR"):
            own = {"rho": real(rho, "rho", least=0, most=1), "marginal": read_marginal(marginal)}
            check_constant_in_time(marginal=own["marginal"])
            weights, order = _read_weights([1.0] if weights is None else weights)
            if order == 1:
                return cls._driven(CopiesLast(), own, **options)
            return cls._driven(CopiesRecent(order), own | {"weights": weights}, **options)


class DARMA(_Copying):
    """The discrete ARMA(1, 1), with its hidden autoregression summed out.

    Y is drawn from the marginal at each step. X shows it with probability `beta`, and otherwise the
    last Z. Then Z stays with probability `rho`, and otherwise becomes Y.

    The start is stationary and gaps are summed out. Values may be up to 200. The parameters may
    differ between series, with shape (N, 1), but not in time.

    Parameters
    ----------
    name : str
    rho, beta : tensor_like
    marginal : unnamed distribution of counts, or the probabilities of 0 to K - 1
    observed, categories, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pmhmm
    >>> wet = pmhmm.DARMA.dist(0.7, 0.4, [0.6, 0.4], steps=50)
    """

    rv_type = variable = DARMARV

    def __new__(
        cls,
        name: str,
        rho: Any,
        beta: Any,
        marginal: Any,
        *,
        observed: Any = None,
        categories: Any = None,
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
        rho: Any,
        beta: Any,
        marginal: Any,
        *,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed DARMA. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("DARMA"):
            own = {n: real(v, n, least=0, most=1) for n, v in {"rho": rho, "beta": beta}.items()}
            own["marginal"] = read_marginal(marginal)
            return cls._carrying(CopiesHidden(), own, **options)


class NDARMA(_Copying):
    """The "new" discrete ARMA(1, 1), with its hidden draws summed out. See `DARMA` for its limits.

    Y is drawn from the marginal at each step, and X is the last X, this Y or the last Y.

    Parameters
    ----------
    name : str
    weights : tensor_like, shape (3,) or (N, 1, 3)
        The probabilities of those three, in that order.
    marginal : unnamed distribution of counts, or the probabilities of 0 to K - 1
    observed, categories, missing, series, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> counts = pmhmm.NDARMA.dist([0.5, 0.3, 0.2], pm.Poisson.dist(4), steps=50)
    """

    rv_type = variable = NDARMARV

    def __new__(
        cls,
        name: str,
        weights: Any,
        marginal: Any,
        *,
        observed: Any = None,
        categories: Any = None,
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
        weights: Any,
        marginal: Any,
        *,
        missing: Any = None,
        series: Any = None,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed NDARMA. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("NDARMA"):
            weights, count = _read_weights(weights)
            if count != 3:
                raise ValueError(
                    f"weights has {count} values, but needs 3: for the last value, a fresh draw "
                    "and the draw before."
                )
            own = {"weights": weights, "marginal": read_marginal(marginal)}
            return cls._carrying(CopiesHidden(), own, **options)
