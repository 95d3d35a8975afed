"""The distinct steps of the data. Small counts repeat, so far fewer terms serve than rows."""

from math import prod

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import graph_inputs

from pmhmm.distributions.base.parts import Parameters, Parts
from pmhmm.distributions.counts.driven import Driven
from pmhmm.distributions.counts.stepping import Summary, unstacked
from pmhmm.inputs.observed import as_emitted, fill_gaps
from pmhmm.inputs.series import first_rows
from pmhmm.kernels.numerics.tally import AFTER_GAP, Stepping, Tally
from pmhmm.ops.graphs.checks import require
from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.layout import Shape, Tensor, expanded, lengths, static
from pmhmm.ops.recurrence import Recurrence
from pmhmm.ops.tally import DistinctSteps


def tallied(parts: Parts, dynamics: Driven, value: Tensor) -> tuple[Tally, Shape] | None:
    """Return the steps and the logp's shape, if these are data and all rows share one law."""
    outers = [static(argument.outer) for argument in dynamics.arguments(parts.parameters).values()]
    roots = graph_inputs([value, parts.missing, parts.series])
    sources = [root for root in roots if not isinstance(root, Constant)]
    if not (
        dynamics.memory
        and all(size == 1 for outer in outers for size in outer)
        and all(isinstance(source, SharedVariable) for source in sources)
    ):
        return None
    if parts.series.type.shape != (1,):
        fits = pt.eq(parts.series.shape[0], value.shape[-1])
        value = require(value, fits, "series needs one label for each row of the data.")
    support = parts.emission.support
    gaps = pt.atleast_Nd(fill_gaps(value, parts.missing, support)[1], n=max(1, *map(len, outers)))
    *members, length = shape = lengths(gaps)
    counts = expanded(as_emitted(value, parts.missing, support), shape)
    flat = (each.reshape((prod(members), length)) for each in (counts, gaps))
    stepping = Stepping(dynamics.memory, dynamics.sums_gaps)
    steps = DistinctSteps(stepping)(*flat, first_rows(parts.series))
    if not sources:  # seeing the result early keeps the graph small
        with exclusively(cxx="", mode="FAST_COMPILE"):
            steps = map(pt.constant, pytensor.function([], steps)())
    return Tally(*steps), tuple(members)


def summary_before(
    steps: Tally, dynamics: Driven, parameters: Parameters, start: Summary
) -> Summary:
    """Return the summary before each step. `start` is that before a series."""
    past = pt.as_tensor(steps.past)
    is_fixed, order = isinstance(past, pt.TensorConstant), past.type.shape[1]
    lags = [pt.constant(x) for x in past.data.T] if is_fixed else unstacked(past, order)
    pairs = zip(dynamics.recalled(parameters, lags), start, strict=True)
    summary = [pt.switch(lags[0] >= 0, *pair).ravel() for pair in pairs]
    if not dynamics.sums_gaps or (is_fixed and not (past.data == AFTER_GAP).any()):
        return summary
    is_gap = pt.eq(lags[0], AFTER_GAP)
    at_a_gap = dynamics.linear(parameters, pt.constant(np.int64(0)), np.True_)
    return [
        Recurrence()(pt.switch(is_gap, added, known).ravel(), pt.switch(is_gap, slope, 0).ravel())[
            steps.ends
        ]
        for (slope, added), known in zip(at_a_gap, summary, strict=True)
    ]


def added_up(steps: Tally, terms: Tensor, members: Shape) -> Tensor:
    """Return each panel member's total of the steps' terms, (U,)."""
    if not isinstance(steps.step, pt.TensorConstant):  # under JAX a row with no term has step -1
        terms = pt.concatenate([terms, pt.zeros(1, terms.dtype)])
    weighted = steps.repeats * terms[steps.step]
    if not members:
        return weighted.sum()
    return pt.zeros(prod(members), weighted.dtype)[steps.member].inc(weighted).reshape(members)
