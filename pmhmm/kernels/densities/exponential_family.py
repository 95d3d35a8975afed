"""Sufficient statistics times natural parameters: a matrix product with very few rows.

BLAS spends most of such a product on copying the statistics. Here they are read once, in order.
"""

from typing import Any

import numpy as np

from pmhmm.kernels.densities.blocks import ROWS, check_blocks, read_block
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.registers import REGISTER
from pmhmm.kernels.runtime.simd import lane_sum, load, store

#: A natural parameter of minus infinity is given as this, so that a statistic of 0 cancels it.
IMPOSSIBLE = -1e300
#: A sum below this holds such a parameter.
LEAST_POSSIBLE = -1e280
# Twelve sums, of three states and four statistics, fit in the registers of any processor.
_STATES, _STATISTICS, _WIDTH = 3, 4, len(REGISTER)


@inlined
def _rounded_up(count: int, step: int) -> int:
    return (count + step - 1) // step * step


@inlined
def _four_columns(block: Pointer, first: int, columns: int) -> tuple[Pointer, ...]:
    """Past the end, the last column stands in."""
    last = (columns - 1) * ROWS
    return (
        shifted(block, first * ROWS),
        shifted(block, min((first + 1) * ROWS, last)),
        shifted(block, min((first + 2) * ROWS, last)),
        shifted(block, min((first + 3) * ROWS, last)),
    )


@inlined
def _four_at(columns: tuple[Pointer, ...], t: int) -> tuple[Any, ...]:
    a, b, c, d = columns
    return (
        load(shifted(a, t), REGISTER),
        load(shifted(b, t), REGISTER),
        load(shifted(c, t), REGISTER),
        load(shifted(d, t), REGISTER),
    )


@inlined
def _four_from(values: Pointer) -> tuple[float, ...]:
    return values[0], values[1], values[2], values[3]


@inlined
def _add_combination(x: tuple[Any, ...], by: tuple[float, ...], out: Pointer) -> None:
    store(out, load(out, REGISTER) + x[0] * by[0] + x[1] * by[1] + x[2] * by[2] + x[3] * by[3])


def linear_logs(natural: Floats, statistics: Floats, common: Floats) -> tuple[Floats]:
    """Return `natural` times `statistics` plus `common`, (K, R). Shapes: (K, F), blocks, (R,)."""
    (states, columns), rows = natural.shape, len(common)
    check_blocks(statistics, rows, columns)
    width = _rounded_up(columns, _STATISTICS)
    padded = np.zeros((_rounded_up(states, _STATES), width))
    for k in range(states):
        for f in range(columns):
            padded[k, f] = natural[k, f]
    result, sums = np.empty((states, rows)), aligned(len(padded), ROWS)
    for first in range(0, rows, ROWS):
        fill(address(sums), 0.0, sums.size)
        for f in range(0, columns, _STATISTICS):
            four = _four_columns(shifted(address(statistics), first * columns), f, columns)
            for k in range(0, states, _STATES):
                own, out = shifted(address(padded), k * width + f), shifted(address(sums), k * ROWS)
                a, b = _four_from(own), _four_from(shifted(own, width))
                c = _four_from(shifted(own, 2 * width))
                for t in range(0, ROWS, _WIDTH):
                    x = _four_at(four, t)
                    _add_combination(x, a, shifted(out, t))
                    _add_combination(x, b, shifted(out, ROWS + t))
                    _add_combination(x, c, shifted(out, 2 * ROWS + t))
        shared = shifted(address(common), first)
        for k in range(states):
            own, out = shifted(address(sums), k * ROWS), shifted(address(result), k * rows + first)
            for t in range(min(ROWS, rows - first)):
                out[t] = -np.inf if own[t] < LEAST_POSSIBLE else own[t] + shared[t]
    return (result,)


@inlined
def _plus_multiples(sums: tuple[Any, ...], x: tuple[Any, ...], weights: Pointer) -> tuple[Any, ...]:
    by = load(weights, REGISTER)
    return sums[0] + x[0] * by, sums[1] + x[1] * by, sums[2] + x[2] * by, sums[3] + x[3] * by


@inlined
def _load_four(sums: Pointer) -> tuple[Any, ...]:
    places = sums, shifted(sums, _WIDTH), shifted(sums, 2 * _WIDTH), shifted(sums, 3 * _WIDTH)
    return _four_at(places, 0)


@inlined
def _store_four(out: Pointer, sums: tuple[Any, ...]) -> None:
    store(out, sums[0])
    store(shifted(out, _WIDTH), sums[1])
    store(shifted(out, 2 * _WIDTH), sums[2])
    store(shifted(out, 3 * _WIDTH), sums[3])


def linear_logs_gradient(
    natural: Floats, statistics: Floats, common: Floats, weights: Floats
) -> tuple[Floats]:
    """Return d(`linear_logs` · `weights`)/d`natural`."""
    (states, columns), rows = natural.shape, weights.shape[1]
    check_blocks(statistics, rows, columns)
    if len(weights) != states:
        raise ValueError("pmhmm: the gradient needs one weight per state.")
    width = _rounded_up(columns, _STATISTICS) * _WIDTH
    sums = aligned(_rounded_up(states, _STATES), width)
    block = aligned(len(sums), ROWS)
    fill(address(sums), 0.0, sums.size)
    fill(address(block), 0.0, block.size)
    for first in range(0, rows, ROWS):
        read_block(weights, first, ROWS, address(block))
        for f in range(0, columns, _STATISTICS):
            four = _four_columns(shifted(address(statistics), first * columns), f, columns)
            for k in range(0, states, _STATES):
                out = shifted(address(sums), k * width + f * _WIDTH)
                by, a = shifted(address(block), k * ROWS), _load_four(out)
                b, c = _load_four(shifted(out, width)), _load_four(shifted(out, 2 * width))
                for t in range(0, ROWS, _WIDTH):
                    x = _four_at(four, t)
                    a = _plus_multiples(a, x, shifted(by, t))
                    b = _plus_multiples(b, x, shifted(by, ROWS + t))
                    c = _plus_multiples(c, x, shifted(by, 2 * ROWS + t))
                _store_four(out, a)
                _store_four(shifted(out, width), b)
                _store_four(shifted(out, 2 * width), c)
    gradient = np.empty((states, columns))
    for k in range(states):
        for f in range(columns):
            lanes = load(shifted(address(sums), k * width + f * _WIDTH), REGISTER)
            gradient[k, f] = lane_sum(lanes)
    return (gradient,)
