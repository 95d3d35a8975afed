"""The forward algorithm by itself, for users who compute their own log densities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmhmm._compat.pymc_internals import set_print_name
from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV, Labels
from pmhmm.distributions.discrete.markov import Markov
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.observed import NONE_MISSING, Support
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.inputs.shapes import check_size
from pmhmm.inputs.trial_values import known, known_shape
from pmhmm.limits import MARGINAL
from pmhmm.ops.emissions.transposition import last_axes_first
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor, broadcast, lengths


class MarginalRV(HiddenStateRV):
    """Stands for a `marginal_logp` in functions on a result."""


set_print_name(MarginalRV, MARGINAL)


@dataclass(frozen=True)
class GivenDensities(Emission):
    """Its one component is the log densities themselves, (..., T, K)."""

    @property
    def has_cdf(self) -> bool:
        return False

    def by_state(
        self, function: Callable[..., Tensor], *values: Tensor
    ) -> tuple[Tensor, list[Rule]]:
        return pt.moveaxis(pt.atleast_Nd(self.components[0], n=values[0].ndim + 1), -1, 0), []

    def along(self, path: Tensor, states: Any, typical: bool = False) -> Tensor:
        return path


class _Declared(NamedTuple):
    parts: Parts
    series: pd.Index | None
    built: dict[str, Tensor]  # by the Potential's name


def marginal_logp(log_emission: Any, P: Any, init: Any = None, *, series: Any = None) -> Tensor:
    """Return log p(y), summed over all paths of a hidden Markov chain.

    Parameters
    ----------
    log_emission : tensor_like, shape (..., T, K)
        log p(y_t | state k). Use 0 for a missing step, and -inf for an impossible state.
    P : tensor_like, broadcasts to (..., T, K, K)
        ``P[t, i, j]`` is the probability of state j at t given state i at t - 1.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first state. The default is the first `P`'s stationary one.
    series : array_like or pm.Data, shape (T,), optional
        One label per row of long-format data. The chain restarts at each new label.

    Returns
    -------
    TensorVariable, shape (...)
        Differentiable in all three arguments. Its gradient for `log_emission` is the smoothed
        probability of each state. If it is in a ``pm.Potential``, `state_probs` and the other
        functions that need no emission take that as the model's variable.

    Examples
    --------
    >>> import numpy as np, pmhmm
    >>> logp = pmhmm.marginal_logp(np.log([[0.5, 1.0]] * 3), [[0.5, 0.5], [0.25, 0.75]])
    >>> print(round(48 * np.exp(logp.eval()), 9))
    29.0
    """
    with errors_named_after("marginal_logp"):
        log_emission = as_floats(log_emission, "log_emission")
        seen = known_shape(log_emission)
        if log_emission.ndim < 2 or 0 in seen:
            raise ValueError(
                f"log_emission has shape {seen}, but must be (..., T, K) and not empty."
            )
        codes, names = read_series(series)
        if (
            names is not None
            and None not in (seen[-2], *known_shape(codes))
            and known_shape(codes) != (seen[-2],)
        ):
            raise ValueError(
                f"series has {known_shape(codes)[0]} labels, but log_emission has {seen[-2]} rows."
            )
        dynamics, parameters = Markov.read(P, init, first_rows(codes), names is not None)
        states = dynamics.states or seen[-1]
        if seen[-1] not in (None, states):
            raise ValueError(
                f"log_emission has shape {seen} but P has {states} states. "
                "The state is its last axis, and time the one before."
            )
        dynamics = Markov(states, dynamics.init_per_series)
        arguments = dynamics.arguments(parameters).values()
        shape = broadcast(lengths(log_emission)[:-1], *(a.against_data for a in arguments))
        shape = (*shape[:-1], lengths(log_emission)[-2])
        check_size(known(shape), states)
        for argument in arguments:
            argument.check(known(shape))
    logs = pt.atleast_Nd(log_emission, n=len(shape) + 1)
    log_density = last_axes_first(guard_gradient(logs), users=[logs])
    logp = dynamics.chain(parameters, first_rows(codes)).logp(log_density, shape)
    emission = GivenDensities((log_emission,), False, Support("int64", 0, False))
    logp.tag.pmhmm_declared = _Declared(
        Parts(dynamics, parameters, emission, shape, codes, NONE_MISSING), names, {}
    )
    return logp


def declared_in(potential: Tensor) -> Tensor | None:
    """Return a variable with the chain of a Potential's only `marginal_logp`, and blank data."""
    above = set(ancestors([potential]))
    found = [v.tag.pmhmm_declared for v in above if hasattr(v.tag, "pmhmm_declared")]
    # A copy of a graph keeps the note about the original.
    if len(found) != 1 or found[0].parts.emission.components[0] not in above:
        return None
    parts, names, built = found[0]
    if potential.name not in built:
        rv = built[potential.name] = MarginalRV.build(parts, Labels(names))
        rv.name, rv.tag.pmhmm_value = potential.name, pt.zeros(parts.shape, "int64")
    return built[potential.name]
