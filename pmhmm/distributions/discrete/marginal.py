"""The forward algorithm by itself, for users who compute their own log densities."""

from typing import Any

import pytensor.tensor as pt

from pmhmm.distributions.discrete.markov import Markov
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.series import ONE_SERIES
from pmhmm.inputs.shapes import check_size
from pmhmm.inputs.trial_values import known, known_shape
from pmhmm.ops.graphs.gradient_guard import guard_gradient
from pmhmm.ops.graphs.layout import Tensor, broadcast, lengths
from pmhmm.ops.graphs.transposition import last_axes_first


def marginal_logp(log_emission: Any, P: Any, init: Any = None) -> Tensor:
    """Return log p(y), summed over all paths of a hidden Markov chain.

    Parameters
    ----------
    log_emission : tensor_like, shape (..., T, K)
        log p(y_t | state k). Use 0 for a missing step, and -inf for an impossible state.
    P : tensor_like, broadcasts to (..., T, K, K)
        ``P[t, i, j]`` is the probability of state j at t given state i at t - 1.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first state. The default is the first `P`'s stationary one.

    Returns
    -------
    TensorVariable, shape (...)
        Differentiable in all three arguments. Its gradient for `log_emission` is the smoothed
        probability of each state.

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
        dynamics, parameters = Markov.read(P, init, ONE_SERIES, long_format=False)
        states = dynamics.states or seen[-1]
        if seen[-1] not in (None, states):
            raise ValueError(
                f"log_emission has shape {seen} but P has {states} states. "
                "The state is its last axis, and time the one before."
            )
        dynamics = Markov(states, init_per_series=False)
        arguments = dynamics.arguments(parameters).values()
        shape = broadcast(lengths(log_emission)[:-1], *(a.against_data for a in arguments))
        shape = (*shape[:-1], lengths(log_emission)[-2])
        check_size(known(shape), states)
        for argument in arguments:
            argument.check(known(shape))
    logs = pt.atleast_Nd(log_emission, n=len(shape) + 1)
    log_density = last_axes_first(guard_gradient(logs), users=[logs])
    return dynamics.chain(parameters, ONE_SERIES).logp(log_density, shape)
