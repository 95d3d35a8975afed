"""A plain HMM with too many states for registers, for the likelihood alone.

The rescaled passes run on a copy of `theta` that is cut into strips of columns, so that a step
reads it in order and keeps its sums in registers.
"""

from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains import truncation
from pmhmm.kernels.chains.dense import Dense
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted
from pmhmm.kernels.runtime.registers import REGISTER, load_first, store_first
from pmhmm.kernels.runtime.simd import EIGHT, filled, lane_sum, load, store

_STRIP = REGISTER * 4  # the columns that are taken at once
_WIDTH = len(_STRIP)


class LargeDense(NamedTuple):
    """In strips, `theta` is padded to more `columns` than it has states."""

    states: int
    columns: int


seam.inherit(LargeDense, Dense, seam.edges, seam.mixes, seam.pull_back)


@seam.general.register(LargeDense)
def _general(chain: LargeDense) -> Dense:
    return Dense(chain.states, False)


@seam.dimensions.register(LargeDense)
def _dimensions(chain: LargeDense) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states * chain.columns


@seam.reads_by_step.register(LargeDense)
def _reads_by_step(chain: LargeDense) -> bool:
    return True


@truncation.floored.register(LargeDense)
def _in_strips(
    chain: LargeDense, table: Floats, attempt: int, differentiates: bool
) -> tuple[LargeDense, Floats]:
    states, columns = chain.states, (chain.states + _WIDTH - 1) // _WIDTH * _WIDTH
    strips = aligned(len(table), states * columns)
    for n in range(len(table)):
        for first in range(0, states, _WIDTH):
            for i in range(states):
                own = shifted(address(table), (n * states + i) * states + first)
                out = shifted(address(strips), (n * columns + first) * states + i * _WIDTH)
                for j in range(_WIDTH):
                    out[j] = own[j] if first + j < states else 1.0  # which `mixes` does not mind
    return LargeDense(states, columns), strips


@truncation.unfloored_gradient.register(LargeDense)
def _in_rows(chain: LargeDense, table: Floats, gradient: Floats) -> Floats:
    (states, columns), rows = chain, np.empty((len(table), chain.states**2))
    for n in range(len(table)):
        for first in range(0, states, _WIDTH):
            for i in range(states):
                own = shifted(address(gradient), (n * columns + first) * states + i * _WIDTH)
                out = shifted(address(rows), (n * states + i) * states + first)
                for j in range(min(_WIDTH, states - first)):
                    out[j] = own[j]
    return rows


@seam.reverse.register(LargeDense)
def _transposed(chain: LargeDense, table: Floats) -> Floats:
    (states, columns), result = chain, aligned(*table.shape)
    fill(address(result), 0.0, result.size)
    for start in range(0, table.size, states * columns):
        for i in range(0, states, _WIDTH):
            for j in range(0, states, _WIDTH):
                own = shifted(address(table), start + j * states + i * _WIDTH)
                out = shifted(address(result), start + i * states + j * _WIDTH)
                high, wide = min(_WIDTH, states - i), min(_WIDTH, states - j)
                transpose(own, high, wide, _WIDTH, out, _WIDTH)
    return result


@seam.predict.register(LargeDense)
def _predict(chain: LargeDense, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    states = chain.states
    for first in range(0, states, _WIDTH):
        strip = shifted(P, first * states)
        even = odd = filled(0.0, _STRIP)  # one sum would wait on itself
        for i in range(0, states - 1, 2):
            even = even + load(shifted(strip, i * _WIDTH), _STRIP) * filtered[i]
            odd = odd + load(shifted(strip, (i + 1) * _WIDTH), _STRIP) * filtered[i + 1]
        if states % 2:
            even = even + load(shifted(strip, (states - 1) * _WIDTH), _STRIP) * filtered[states - 1]
        store_first(shifted(out, first), even + odd, states - first)


@inlined
def _add(values: Any, out: Pointer) -> None:
    store(out, load(out, _STRIP) + values)


@seam.add_gradient.register(LargeDense)
def _add_gradient(
    chain: LargeDense, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    """The padding gets whatever lies past each row of `ahead`. A batch has that room to spare."""
    states = chain.states
    for first in range(0, states, _WIDTH):
        strip = shifted(out, first * states)
        for i in range(0, states, 3):
            j, k = min(i + 1, states - 1), min(i + 2, states - 1)
            a = b = c = filled(0.0, _STRIP)
            for row in range(0, n * states, states):
                after = load(shifted(ahead, row + first), _STRIP)
                a = a + after * filtered[row + i]
                b = b + after * filtered[row + j]
                c = c + after * filtered[row + k]
            _add(a, shifted(strip, i * _WIDTH))
            if j > i:
                _add(b, shifted(strip, j * _WIDTH))
            if k > j:
                _add(c, shifted(strip, k * _WIDTH))


@seam.weigh.register(LargeDense)
def _weigh(chain: LargeDense, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    total = filled(0.0, EIGHT)
    for k in range(0, chain.states, len(EIGHT)):
        left = chain.states - k
        joint = load_first(shifted(cells, k), left) * load_first(shifted(density, k), left)
        store_first(shifted(out, k), joint, left)
        total = total + joint
    return lane_sum(total)


@seam.collect.register(LargeDense)
def _collect(chain: LargeDense, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    seam.weigh(chain, left, right, stride, out)
