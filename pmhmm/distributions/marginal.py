"""The forward algorithm by itself, for users who compute their own log densities."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.elemwise import DimShuffle

from pmhmm.distributions.markov import Markov
from pmhmm.inputs.errors import blaming
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.probe import known, known_shape
from pmhmm.inputs.series import ONE_SERIES
from pmhmm.inputs.shapes import check_size
from pmhmm.ops.layout import Tensor, broadcast, last_axes_first, lengths
from pmhmm.ops.zeros import keeping_zeros, keeps_zeros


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
    with blaming("marginal_logp"):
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
    log_density = pt.moveaxis(keeping_zeros(pt.atleast_Nd(log_emission, n=len(shape) + 1)), -1, 0)
    return dynamics.chain(parameters, ONE_SERIES).logp(log_density, shape)


@node_rewriter([DimShuffle])
def _compute_states_first(fgraph: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Done in `marginal_logp` itself, this would cut the user's `log_emission` out of the graph."""
    (logs,), order = node.inputs, tuple(node.op.new_order)
    if not keeps_zeros(logs) or order != (logs.ndim - 1, *range(logs.ndim - 1)):
        return None
    return [keeping_zeros(last_axes_first(logs.owner.inputs[0]))]


# PyMC runs this stage before it differentiates. A whole pass comes before the stage's rewrites of
# single nodes, which would move the transposition only part of the way.
optdb["canonicalize"].register(
    "pmhmm_compute_states_first", in2out(_compute_states_first, ignore_newtrees=True), "fast_run"
)
