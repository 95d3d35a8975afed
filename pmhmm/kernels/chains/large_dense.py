"""A plain HMM with too many states for registers, for the likelihood alone.

The rescaled passes run on a copy of `theta` whose rows start on a cache line's edge.
"""

from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains import truncation
from pmhmm.kernels.chains.dense import Dense
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats, aligned, fill
from pmhmm.kernels.runtime.pointers import Pointer, address, local, shifted
from pmhmm.kernels.runtime.registers import REGISTER
from pmhmm.kernels.runtime.simd import filled, load, padded, store

_STRIP = REGISTER * 4  # the columns that are taken at once
_WIDTH = len(_STRIP)


class LargeDense(NamedTuple):
    """Each row of `theta` has `stride` places, of which those past `states` are never used."""

    states: int
    stride: int


seam.inherit(LargeDense, Dense, seam.edges, seam.mixes, seam.pull_back)


@seam.general.register(LargeDense)
def _general(chain: LargeDense) -> Dense:
    return Dense(chain.states, False)


@seam.dimensions.register(LargeDense)
def _dimensions(chain: LargeDense) -> tuple[int, int, int]:
    return chain.states, chain.states, chain.states * chain.stride


@seam.reads_by_step.register(LargeDense)
def _reads_by_step(chain: LargeDense) -> bool:
    return True


@truncation.floored.register(LargeDense)
def _with_aligned_rows(
    chain: LargeDense, table: Floats, attempt: int, differentiates: bool
) -> tuple[LargeDense, Floats]:
    states, stride = chain.states, max(padded(chain.states), _WIDTH)
    wider = aligned(len(table), states * stride)
    for row in range(len(table) * states):
        own, out = shifted(address(table), row * states), shifted(address(wider), row * stride)
        for j in range(stride):
            out[j] = own[j] if j < states else 1.0  # which `mixes` does not mind
    return LargeDense(states, stride), wider


@truncation.unfloored_gradient.register(LargeDense)
def _without_padding(chain: LargeDense, table: Floats, gradient: Floats) -> Floats:
    states, stride = chain
    result = np.empty((len(table), states * states))
    for row in range(len(table) * states):
        own, out = shifted(address(gradient), row * stride), shifted(address(result), row * states)
        for j in range(states):
            out[j] = own[j]
    return result


@seam.reverse.register(LargeDense)
def _transposed(chain: LargeDense, table: Floats) -> Floats:
    (states, stride), result = chain, aligned(*table.shape)
    fill(address(result), 0.0, result.size)
    for first in range(0, table.size, states * stride):
        P, out = shifted(address(table), first), shifted(address(result), first)
        transpose(P, states, states, stride, out, stride)
    return result


@seam.predict.register(LargeDense)
def _predict(chain: LargeDense, P: Pointer, filtered: Pointer, out: Pointer) -> None:
    (states, stride), sums = chain, local(_STRIP)
    for column in range(0, states, _WIDTH):
        first = min(column, stride - _WIDTH)
        even = odd = filled(0.0, _STRIP)  # one sum would wait on itself
        for i in range(0, states - 1, 2):
            even = even + load(shifted(P, i * stride + first), _STRIP) * filtered[i]
            odd = odd + load(shifted(P, (i + 1) * stride + first), _STRIP) * filtered[i + 1]
        if states % 2:
            last = load(shifted(P, (states - 1) * stride + first), _STRIP)
            even = even + last * filtered[states - 1]
        store(sums, even + odd)
        for j in range(min(_WIDTH, states - first)):
            out[first + j] = sums[j]


@seam.add_gradient.register(LargeDense)
def _add_gradient(
    chain: LargeDense, P: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    """It reads up to `stride - states` places past `ahead`, which the batch has to spare."""
    states, stride = chain
    for column in range(0, states, _WIDTH):
        first = min(column, stride - _WIDTH)
        for row in range(0, states, 3):
            i, j, k = row, min(row + 1, states - 1), min(row + 2, states - 1)
            a = b = c = filled(0.0, _STRIP)
            for t in range(n):
                after, before = load(shifted(ahead, t * states + first), _STRIP), t * states
                a = a + after * filtered[before + i]
                b = b + after * filtered[before + j]
                c = c + after * filtered[before + k]
            sums = local(_STRIP)
            for place, own in enumerate((a, b, c)):
                store(sums, own)
                target = shifted(out, (row + place) * stride + first)
                for m in range(column - first, _WIDTH if row + place < states else 0):
                    target[m] += sums[m]


@seam.weigh.register(LargeDense)
def _weigh(chain: LargeDense, cells: Pointer, density: Pointer, stride: int, out: Pointer) -> float:
    total = 0.0
    for k in range(chain.states):
        out[k] = joint = cells[k] * density[k]
        total += joint
    return total


@seam.collect.register(LargeDense)
def _collect(chain: LargeDense, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    for k in range(chain.states):
        out[k] = left[k] * right[k]
