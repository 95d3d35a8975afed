"""Paths of a chain, from uniform numbers. The arguments are laid out as `panel` describes."""

import math

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions.panel import check_panel, locate, move_into
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import address


@jit
def choose(weights: Floats, count: int, uniform: float) -> int:
    """Invert the cdf of the first `count` weights. An index of weight zero is never chosen."""
    total = 0.0
    for place in range(count):
        total += weights[place]
    left, chosen = uniform * total, 0
    for place in range(count):
        if weights[place] > 0.0:
            chosen = place
            left -= weights[place]
            if left < 0.0:
                break
    return chosen


@jit
def group_starts(group: Integers, groups: int) -> Integers:
    """Return where each group would begin if the items were sorted by it, and then their number."""
    starts = np.zeros(groups + 1, np.int64)
    for number in group:
        starts[number + 1] += 1
    for number in range(groups):
        starts[number + 1] += starts[number]
    return starts


@inlined
def _probability(chain: Structure, value: float) -> float:
    return math.exp(value) if seam.is_logarithmic(chain) else value


def simulate(
    structure: Structure,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    uniforms: Floats,
) -> tuple[Integers]:
    """Return the state at each row, (R,), using one of `uniforms` for each."""
    rows = len(uniforms)
    chain = seam.sized(structure, init.shape[1])
    states, cells, _ = seam.dimensions(chain)
    check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    edges = seam.edges(chain)
    first_edge = group_starts(edges.source, cells)

    path, weights = np.empty(rows, np.int64), np.empty(max(cells, len(edges.source)))
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        for m in range(cells):
            weights[m] = _probability(chain, init[number, m])
        cell = choose(weights, cells, uniforms[series.first])
        path[series.first] = edges.state[cell]
        for t in range(1, series.steps):
            move, first = move_into(series, which, t), first_edge[cell]
            count = first_edge[cell + 1] - first
            seam.log_row(chain, address(table[move]), cell, address(weights))
            for place in range(count):
                weights[place] = math.exp(weights[place]) if seam.has_rows(chain) else 1.0
                for factor in range(edges.factors.shape[1]):
                    index = edges.factors[first + place, factor]
                    if index >= 0:
                        weights[place] *= _probability(chain, table[move, index])
            cell = edges.target[first + choose(weights, count, uniforms[series.first + t])]
            path[series.first + t] = edges.state[cell]
    return (path,)
