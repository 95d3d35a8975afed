"""Random counts, each drawn from a short summary of those before it."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt

from pmhmm.distributions.base.parts import Parameters, Parts
from pmhmm.distributions.emissions.lags import ages, series_numbers
from pmhmm.inputs.dists import resized
from pmhmm.inputs.series import first_rows
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.loops import scan_graph

#: The parameters that are distributions.
SOURCES = ("innovation", "marginal")
#: The n numbers that the next count depends on, each of which broadcasts to the counts' shape.
Summary = Sequence[Tensor]
#: From one row's parameters and the summary before it to a count and the next summary.
Step = Callable[[Parameters, Summary], tuple[Tensor, Summary]]


def by_series(parts: Parts, first: Summary, steps: Any) -> tuple[Summary, Tensor]:
    """Lay each (..., S) out along the rows, and return each row's number within its series too."""
    age = ages(first_rows(parts.series), steps)
    number = series_numbers(age)
    return [
        each
        if each.type.shape[-1:] in ((), (1,))
        else pt.take(each, number % each.shape[-1], axis=-1)
        for each in first
    ], age


def unstacked(summaries: Tensor, count: int) -> Summary:
    """Split (..., n)."""
    return [summaries[..., n] for n in range(count)]


def stepped(
    parts: Parts, first: Summary, step: Step, more: Parameters | None = None
) -> tuple[Tensor, Tensor]:
    """Return counts, (..., T), and the first part of the summary before each.

    `first` is for each series, (..., S). A step gets a random value for each parameter that is a
    distribution, and a row of any `more`.
    """
    shape, axis = parts.shape, len(parts.shape) - 1
    first, age = by_series(parts, first, shape[-1])
    rows = (more or {}) | {f"first {n}": each for n, each in enumerate(first)} | {"age": age}
    rows = {name: pt.broadcast_to(value, shape) for name, value in rows.items()}
    for name, argument in parts.dynamics.arguments(parts.parameters).items():
        value, full = parts.parameters[name], shape + argument.core
        rows[name] = resized(value, shape) if name in SOURCES else pt.broadcast_to(value, full)
    by_time = {name: pt.moveaxis(value, axis, 0) for name, value in rows.items()}
    now = {name: value[0].type() for name, value in by_time.items()}
    start = pt.zeros((2 + len(first), *shape[:-1]), "float64")
    before = start.type()
    summary = [
        pt.switch(now["age"] > 0, before[2 + n], now[f"first {n}"]) for n in range(len(first))
    ]
    count, following = step(now, summary)
    after = pt.stack([count, summary[0], *following]).astype("float64")
    sequences = {now[name]: by_time[name] for name in now}
    found = scan_graph((start, before, pt.specify_shape(after, start.type.shape)), sequences)
    counts, states = (pt.moveaxis(found[:, n], 0, axis).astype("int64") for n in range(2))
    return counts, states
