"""The structure of a chain on a grid whose moves are normal and differ from step to step.

Γ[i, j] is proportional to exp(−k (j − m_i)²). `theta` holds the m_i, then k, then one unused place.
`normal_rows` makes the rows as needed, so a step costs K numbers of memory and not K².
"""

import math
from typing import Any, NamedTuple

from pmhmm.kernels.chains import normal_rows, truncation
from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.banded import Band, Lattice, slack_of, sum_of
from pmhmm.kernels.chains.dense import Dense
from pmhmm.kernels.chains.normal_rows import MARGIN, NormalRows
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, keep_own_frame, keep_rolled, shifted, stack_room
from pmhmm.kernels.runtime.registers import load_first, store_first
from pmhmm.kernels.runtime.simd import EIGHT, filled, padded, store

#: A row is made on the stack, which has room for this many cells.
MOST_CELLS = 4096
_row_room = stack_room(MOST_CELLS + 2 * MARGIN)
_plan_room, _rows_room = stack_room(3 * MOST_CELLS), stack_room(5 * MOST_CELLS)


class Gaussian(NamedTuple):
    """With a floor it is the Γ⁺ of `floors`."""

    states: int = 0
    is_trial: bool = False  # as for a `Lattice`
    floor: float = 0.0
    differentiates: bool = True


seam.inherit(Gaussian, Dense, seam.weigh, seam.collect)
seam.inherit(Gaussian, Lattice, seam.is_logarithmic, seam.has_rows, seam.row_source, seam.edges)
seam.inherit(
    Gaussian, Lattice, truncation.has_floor, truncation.attempts, truncation.deserves_log_space
)
seam.inherit(Gaussian, Band, seam.holds_probabilities, seam.mixes)


@seam.sized.register(Gaussian)
def _sized(chain: Gaussian, states: int) -> Gaussian:
    if states > MOST_CELLS:
        raise ValueError("pmhmm: a grid whose moves vary in time has too many cells.")
    return Gaussian(states, chain.is_trial, chain.floor, chain.differentiates)


@seam.dimensions.register(Gaussian)
def _dimensions(chain: Gaussian) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states + 2


@truncation.floored.register(Gaussian)
def _floored(
    chain: Gaussian, table: Floats, attempt: int, differentiates: bool
) -> tuple[Gaussian, Floats]:
    differentiates = differentiates and not chain.is_trial
    return Gaussian(chain.states, chain.is_trial, truncation.FLOORS[attempt], differentiates), table


@truncation.unfloored_gradient.register(Gaussian)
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
def _copy(values: Pointer, count: int, out: Pointer) -> None:
    for first in range(0, count, 8):
        keep_rolled()
        left = count - first
        store_first(shifted(out, first), load_first(shifted(values, first), left), left)


@inlined
def _copied(chain: Gaussian, values: Pointer, padding: float, room: Pointer) -> Pointer:
    """Copy to where there are whole blocks and margins."""
    out = shifted(room, MARGIN)
    for first in (-MARGIN, padded(chain.states) - 8, padded(chain.states)):
        store(shifted(out, first), filled(padding, EIGHT))
    _copy(values, chain.states, out)
    return out


@inlined
def _planned(
    chain: Gaussian, theta: Pointer, room: Pointer, plan: Pointer, means: Pointer
) -> tuple[NormalRows, Pointer, float]:
    """Plan a move with all its rows. Return their room, the means and k."""
    rows, k = normal_rows.normal_rows(chain.states, chain.floor, room), theta[chain.states]
    means = _copied(chain, theta, theta[chain.states - 1], means)
    normal_rows.write_plan(rows, means, k, rows.inside, 0.0, plan)
    return rows, means, k


# The next three need up to 430 kB of stack each, and a sampler's thread may have only 2 MB.
@jit
def _forwards(chain: Gaussian, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    keep_own_frame()
    plan, sums = _plan_room(), shifted(_row_room(), MARGIN)
    rows, means, k = _planned(chain, theta, _rows_room(), plan, _row_room())
    added = chain.floor * sum_of(filtered, chain.states)
    normal_rows.fill_columns(sums, added, chain.states)
    cells = _copied(chain, filtered, 0.0, _row_room())
    normal_rows.add_forwards(rows, means, k, plan, cells, 0.0, sums)
    _copy(sums, chain.states, out)


@jit
def _backwards(chain: Gaussian, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    keep_own_frame()
    plan, after, sums = _plan_room(), _copied(chain, ahead, 0.0, _row_room()), _row_room()
    rows, means, k = _planned(chain, theta, _rows_room(), plan, _row_room())
    added = chain.floor * sum_of(ahead, chain.states)
    normal_rows.write_backwards(rows, means, k, plan, after, added, sums)
    _copy(sums, chain.states, out)


@jit
def _differentiate(
    chain: Gaussian, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    keep_own_frame()
    states = chain.states
    out[states + 1] += slack_of(chain, filtered, ahead, n)
    if not chain.differentiates:
        return
    plan, pulled, by_means = _plan_room(), _row_room(), _row_room()
    rows, means, k = _planned(chain, theta, _rows_room(), plan, _row_room())
    for t in range(n):
        before = _copied(chain, shifted(filtered, t * states), 0.0, _row_room())
        after = _copied(chain, shifted(ahead, t * states), 0.0, _row_room())
        normal_rows.write_backwards(rows, means, k, plan, after, 0.0, pulled)
        out[states] += normal_rows.write_gradient(
            rows, means, k, plan, before, after, pulled, 0.0, 0.0, by_means
        )
        for i in range(states):
            out[i] += by_means[i]


@seam.predict.register(Gaussian)
def _predict(chain: Gaussian, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    _forwards(chain, theta, filtered, out)


@seam.pull_back.register(Gaussian)
def _pull_back(chain: Gaussian, theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    _backwards(chain, theta, ahead, out)


@seam.add_gradient.register(Gaussian)
def _add_gradient(
    chain: Gaussian, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    _differentiate(chain, theta, filtered, ahead, n, out)


@seam.log_row.register(Gaussian)
def _log_row(chain: Gaussian, theta: Pointer, source: int, out: Pointer) -> None:
    (peak, offset), k = _peak(chain, theta, source), theta[chain.states]
    total = 0.0
    for j in range(chain.states):
        out[j] = -k * (j - peak) * (j - peak - 2 * offset)
        total += fast_exp(out[j])
    log_total = math.log(total)
    for j in range(chain.states):
        out[j] -= log_total


@seam.add_row_gradient.register(Gaussian)
def _add_row_gradient(
    chain: Gaussian, theta: Pointer, source: int, logs: Pointer, flows: Pointer, out: Pointer
) -> None:
    (peak, offset), total = _peak(chain, theta, source), sum_of(flows, chain.states)
    shift = spread = 0.0
    for j in range(chain.states):
        excess = (flows[j] - total * fast_exp(logs[j])) * (j - peak)
        shift, spread = shift + excess, spread + excess * (j - peak)
    out[source] += 2 * theta[chain.states] * shift
    out[chain.states] += 2 * offset * shift - spread


def log_moves(theta: Any) -> Any:
    """Return log Γ, (..., K²), for rows of `theta` in NumPy or JAX."""
    xp = theta.__array_namespace__()
    means, k = theta[..., :-2, None], theta[..., -2, None, None]
    logs = -k * (xp.arange(means.shape[-2]) - means) ** 2
    logs -= logs.max(axis=-1, keepdims=True)
    logs -= xp.log(xp.exp(logs).sum(axis=-1, keepdims=True))
    return logs.reshape(*theta.shape[:-1], -1)
