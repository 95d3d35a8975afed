"""The conjugate-mixture hidden Markov model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.conjugate_pairs import Family
from pmhmm.distributions.base.built_in_emission import BuiltInEmissionDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.conjugate.dynamics import Conjugate, ConjugateParts
from pmhmm.distributions.discrete.markov import read_start
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real
from pmhmm.inputs.probabilities import element, first_where
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.inputs.trial_values import is_fixed, known_shape, trial_values
from pmhmm.ops.graphs.layout import Tensor


class ConjugateHMMRV(HiddenStateRV):
    """The Op behind `ConjugateHMM`."""


def _checked(family: Any) -> Family:
    if not isinstance(family, Family):
        raise TypeError(
            "family must come from `pmhmm.conjugate`, as in `pmhmm.conjugate.gamma_poisson(alpha, "
            f"beta)`, but is of type {type(family).__name__}."
        )
    return family


def _emission(family: Any) -> Emission:
    a, b, c = _checked(family).parameters
    return Emission.read(family.pair.predictive(a, b, c[..., None]))


def _read_cuts(cuts: Any, family: Family) -> tuple[Tensor, int]:
    cuts = pt.atleast_1d(real(cuts, "cuts", **family.pair.theta))
    if not (count := known_shape(cuts)[-1]):
        raise ValueError("cuts needs a last axis of known length, with at least one cut.")
    for name, prior in zip(family.pair.parameters, family.parameters[:2], strict=False):
        if known_shape(prior)[-1:] not in ((), (1,), (None,), (count + 1,)):
            raise ValueError(
                f"{name} has shape {known_shape(prior)}, but {count} cuts make {count + 1} states. "
                "Its last axis needs one value for each."
            )
    for values in trial_values(cuts) if is_fixed(cuts) else []:
        if (falls := np.diff(values, prepend=-np.inf) < 0).any():
            at = first_where(falls)
            raise ValueError(f"{element('cuts', at)} is {values[at]:g}, below the cut before it.")
    return pt.specify_shape(cuts, (*cuts.type.shape[:-1], count)), count + 1


class ConjugateHMM(BuiltInEmissionDistribution):
    r"""A model whose continuous hidden θ is drawn from one of K conjugate priors at each step.

    .. math:: \Pr(j \mid \theta_{t-1}) = (1 - h) / K + h [u_{j-1} < \theta_{t-1} \le u_j]

    Both θ and the choice of prior, which results call the state, are summed out exactly.

    Parameters
    ----------
    name : str
    family : from `pmhmm.conjugate`
        The emission and its K priors.
    cuts : tensor_like, broadcasts to (..., T, K - 1)
        The points u, in rising order. Row t is for the move into t.
    h : tensor_like, broadcasts to (..., T), default 1
        The probability that the last θ chooses the prior. Otherwise all are equally likely.
    init : tensor_like, broadcasts to (..., K), optional
        The weights of the priors at the first step. The default is stationary for the first row.
    observed, missing, series, known_states, late_entry, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> family = pmhmm.conjugate.beta_binomial(alpha=[2, 8], beta=[18, 12], n=20)
    >>> with pm.Model():
    ...     defects = pmhmm.ConjugateHMM("defects", family, [0.25], h=0.9, observed=[1, 3, 9])
    ...     print(pmhmm.filtered_law({}).sf(0.3).values.round(2))
    [0.   0.01 0.8 ]
    """

    rv_type = variable = ConjugateHMMRV

    def __new__(
        cls,
        name: str,
        family: Any,
        cuts: Any,
        *,
        h: Any = 1,
        init: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), lambda: _emission(family))

    @classmethod
    def dist(
        cls,
        family: Any,
        cuts: Any,
        *,
        h: Any = 1,
        init: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed ConjugateHMM. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("ConjugateHMM"):
            cuts, states = _read_cuts(cuts, _checked(family))
            codes, names = read_series(series)
            start, per_series = read_start(
                init, states, [], "", first_rows(codes), names is not None
            )
            parameters = dict(zip(family.pair.parameters, family.parameters, strict=True)) | start
            parameters |= {"cuts": cuts, "h": real(h, "h", least=0, most=1)}
            dynamics = Conjugate(family.pair, states, per_series)
            return cls._built(ConjugateParts, dynamics, parameters, _emission(family), **options)
