"""Random counts, each drawn from a short summary of those before it."""

from collections.abc import Callable

import pytensor.tensor as pt

from pmhmm.distributions.lags import ages
from pmhmm.distributions.parts import Parameters, Parts
from pmhmm.inputs.dists import is_distribution, resized
from pmhmm.inputs.series import first_rows
from pmhmm.ops.layout import Tensor, lengths
from pmhmm.ops.loops import looped

#: From one row's parameters and the summary before it, (..., n), to a count and the next summary.
Step = Callable[[Parameters, Tensor], tuple[Tensor, Tensor]]


def by_series(parts: Parts, first: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Lay (..., S, n) out along the rows, and return each row's number within its series too."""
    age = ages(first_rows(parts.series), steps)
    first = pt.atleast_2d(first)
    if first.type.shape[-2] == 1:
        return first, age
    return pt.take(first, (pt.eq(age, 0).cumsum() - 1) % first.shape[-2], axis=-2), age


def stepped(
    parts: Parts, first: Tensor, step: Step, more: Parameters | None = None
) -> tuple[Tensor, Tensor]:
    """Return counts, (..., T), and the summary before each, from each series' `first`, (..., S, n).

    A step gets a random value for each parameter that is a distribution, and a row of any `more`.
    """
    shape, axis = parts.shape, len(parts.shape) - 1
    first, age = by_series(parts, first.astype("float64"), shape[-1])
    core = lengths(first)[-1:]
    rows = {name: pt.broadcast_to(v, shape) for name, v in (more or {}).items()}
    rows |= {
        "first": pt.broadcast_to(first, shape + core),
        "is_first": pt.broadcast_to(age < 1, shape),
    }
    for name, argument in parts.dynamics.arguments(parts.parameters).items():
        value = parts.parameters[name]
        is_drawn = is_distribution(value) and name in ("innovation", "marginal")
        rows[name] = (
            resized(value, shape) if is_drawn else pt.broadcast_to(value, shape + argument.core)
        )
    by_time = {name: pt.moveaxis(value, axis, 0) for name, value in rows.items()}
    now = {name: value[0].type() for name, value in by_time.items()}
    start = pt.zeros((*shape[:-1], 1 + 2 * core[0]), "float64")
    before = start.type()
    summary = pt.switch(now["is_first"][..., None], now["first"], before[..., 1 + core[0] :])
    count, following = step(now, summary)
    after = pt.concatenate([count[..., None], summary, following], axis=-1).astype("float64")
    after = pt.specify_shape(after, start.type.shape)
    sequences = {now[name]: by_time[name] for name in now}
    found = pt.moveaxis(looped((start, before, after), sequences), 0, axis)
    return found[..., 0].astype("int64"), found[..., 1 : 1 + core[0]]
