"""The structure of a chain on a grid whose moves are normal and differ from step to step.

Γ[i, j] is proportional to exp(−k (j − m_i)²). `theta` holds the m_i, then k, then one unused place.
The rows are made as they are needed, so a step costs K numbers of memory and not K².
"""

import math
from typing import Any, NamedTuple

from pmhmm.kernels import floors
from pmhmm.kernels import structure as seam
from pmhmm.kernels.compilation import inlined
from pmhmm.kernels.dense import Dense
from pmhmm.kernels.exponential import fast_exp
from pmhmm.kernels.lattice import Band, Lattice, slack_of, sum_of
from pmhmm.kernels.machine import Pointer, shifted, stack_room
from pmhmm.kernels.structure import Floats

#: A row is made on the stack, which has room for this many cells.
MOST_CELLS = 4096
_row_room = stack_room(MOST_CELLS)


class Gaussian(NamedTuple):
    """With a floor it is the Γ⁺ of `floors`."""

    states: int = 0
    is_trial: bool = False  # as for a `Lattice`
    floor: float = 0.0
    differentiates: bool = True


seam.inherit(Gaussian, Dense, seam.weigh, seam.collect)
seam.inherit(Gaussian, Lattice, seam.is_logarithmic, seam.has_rows, seam.edges)
seam.inherit(Gaussian, Lattice, floors.has_floor, floors.attempts, floors.deserves_log_space)
seam.inherit(Gaussian, Band, seam.holds_probabilities, seam.mixes)


@seam.sized.register(Gaussian)
def _sized(chain: Gaussian, states: int) -> Gaussian:
    if states > MOST_CELLS:
        raise ValueError("pmhmm: a grid whose moves vary in time has too many cells.")
    return Gaussian(states, chain.is_trial, chain.floor, chain.differentiates)


@seam.dimensions.register(Gaussian)
def _dimensions(chain: Gaussian) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states + 2


@floors.floored.register(Gaussian)
def _floored(
    chain: Gaussian, table: Floats, attempt: int, differentiates: bool
) -> tuple[Gaussian, Floats]:
    differentiates = differentiates and not chain.is_trial
    return Gaussian(chain.states, chain.is_trial, floors.FLOORS[attempt], differentiates), table


@floors.unfloored_gradient.register(Gaussian)
def _without_slack(chain: Gaussian, table: Floats, gradient: Floats) -> Floats:
    for row in range(len(gradient)):
        gradient[row, -1] = 0.0
    return gradient


@inlined
def _peak(chain: Gaussian, theta: Pointer, source: int) -> tuple[int, float]:
    """Return the cell nearest to a row's mean, and the mean less that."""
    mean = theta[source]
    cell = int(min(mean + 0.5, chain.states - 1.0)) if mean > 0.0 else 0
    return cell, mean - cell


@inlined
def _row(chain: Gaussian, theta: Pointer, source: int, out: Pointer) -> tuple[int, int, float]:
    """Write a row's entries over its largest. Return the span that was written, and 1 / its sum."""
    (peak, offset), k = _peak(chain, theta, source), theta[chain.states]
    least, shrink = max(chain.floor, 1e-300), fast_exp(-2 * k)
    out[peak] = total = 1.0 + 0.0 * (offset + k)  # NaN must not pass unseen
    # Each entry is the last times a ratio, and each ratio the last times a constant.
    end, value, ratio = peak + 1, 1.0, fast_exp(min(k * (2 * offset - 1), 0.0))
    while end < chain.states and value * ratio > least:
        out[end] = value = value * ratio
        end, total, ratio = end + 1, total + value, ratio * shrink
    first, value, ratio = peak, 1.0, fast_exp(min(-k * (2 * offset + 1), 0.0))
    while first > 0 and value * ratio > least:
        out[first - 1] = value = value * ratio
        first, total, ratio = first - 1, total + value, ratio * shrink
    return first, end, 1.0 / total


@seam.log_row.register(Gaussian)
def _log_row(chain: Gaussian, theta: Pointer, source: int, out: Pointer) -> None:
    (peak, offset), k = _peak(chain, theta, source), theta[chain.states]
    rounded = Gaussian(chain.states, False, 1e-18, False)
    log_share = math.log(_row(rounded, theta, source, out)[2])
    for j in range(chain.states):
        out[j] = log_share - k * (j - peak) * (j - peak - 2 * offset)


@seam.predict.register(Gaussian)
def _predict(chain: Gaussian, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    row, added = _row_room(), chain.floor * sum_of(filtered, chain.states)
    for j in range(chain.states):
        out[j] = added
    for i in range(chain.states):
        first, end, share = _row(chain, theta, i, row)
        weight = share * filtered[i]
        for j in range(first, end):
            out[j] += weight * row[j]


@seam.pull_back.register(Gaussian)
def _pull_back(chain: Gaussian, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    row, added = _row_room(), chain.floor * sum_of(ahead, chain.states)
    for i in range(chain.states):
        first, end, share = _row(chain, theta, i, row)
        total = 0.0
        for j in range(first, end):
            total += row[j] * ahead[j]
        out[i] = added + share * total


@inlined
def _moments(row: Pointer, by: Pointer, span: tuple[int, int], peak: int) -> tuple[float, ...]:
    """Return the sums of d and d² under `row`, and of 1, d and d² under `by`, for d = j − peak."""
    mean = square = mass = shift = spread = 0.0
    for j in range(span[0], span[1]):
        d = float(j - peak)
        mean, square = mean + d * row[j], square + d * d * row[j]
        mass, shift, spread = mass + by[j], shift + d * by[j], spread + d * d * by[j]
    return mean, square, mass, shift, spread


@inlined
def _add_flows(
    chain: Gaussian,
    theta: Pointer,
    source: int,
    moments: tuple[float, ...],
    share: float,
    out: Pointer,
) -> None:
    mean, square, mass, shift, spread = moments
    shift, spread = shift - mass * mean * share, spread - mass * square * share
    out[source] += 2 * theta[chain.states] * shift
    out[chain.states] += 2 * _peak(chain, theta, source)[1] * shift - spread


@seam.add_gradient.register(Gaussian)
def _add_gradient(
    chain: Gaussian, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    states, row, flows = chain.states, _row_room(), _row_room()
    out[states + 1] += slack_of(chain, filtered, ahead, n)
    for i in range(states if chain.differentiates else 0):
        first, end, share = _row(chain, theta, i, row)
        for t in range(n):
            weight, after = share * filtered[t * states + i], shifted(ahead, t * states)
            for j in range(first, end):
                flows[j] = weight * row[j] * after[j]
            moments = _moments(row, flows, (first, end), _peak(chain, theta, i)[0])
            _add_flows(chain, theta, i, moments, share, out)


@seam.add_row_gradient.register(Gaussian)
def _add_row_gradient(
    chain: Gaussian, theta: Pointer, source: int, logs: Pointer, flows: Pointer, out: Pointer
) -> None:
    row = _row_room()
    for j in range(chain.states):
        row[j] = fast_exp(logs[j])
    moments = _moments(row, flows, (0, chain.states), _peak(chain, theta, source)[0])
    _add_flows(chain, theta, source, moments, 1.0, out)


def log_moves(theta: Any) -> Any:
    """Return log Γ, (..., K²), for rows of `theta` in NumPy or JAX."""
    xp = theta.__array_namespace__()
    means, k = theta[..., :-2, None], theta[..., -2, None, None]
    logs = -k * (xp.arange(means.shape[-2]) - means) ** 2
    logs -= logs.max(axis=-1, keepdims=True)
    logs -= xp.log(xp.exp(logs).sum(axis=-1, keepdims=True))
    return logs.reshape(*theta.shape[:-1], -1)
