"""The expected number of moves between each pair of states, given the data."""

import math

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions import log_space
from pmhmm.kernels.recursions.panel import check_panel, locate
from pmhmm.kernels.runtime.arrays import Floats, Integers


def pair_counts(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    predicted: Floats,
    ahead: Floats,
    named: Integers,
    is_counted: Integers,
) -> tuple[Floats]:
    """Return (S, N, N), from a panel and its `LogMessages`.

    `named`, (K,), gives each state one of N names. `is_counted`, (R,), is for the move into a row.
    """
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    check_panel(seam.dimensions(chain), states, rows, table, which, init, starts)
    fits = predicted.shape == ahead.shape == (rows, init.shape[1]) and len(is_counted) == rows
    if not (fits and len(named) == states and named.min() >= 0):
        raise ValueError("pmhmm: the arrays disagree on the number of rows or states.")
    in_logs = log_space.log_chain(chain, table, which, init, False)
    source, target, _, state = in_logs.edges
    counts, logs = np.zeros((len(starts), named.max() + 1, named.max() + 1)), np.empty(len(source))
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        for t in range(1, series.steps):
            row = series.first + t
            if not is_counted[row]:
                continue
            log_space.load_move(in_logs, series, t)
            for edge in range(len(source)):
                cell = source[edge]
                before = predicted[row - 1, cell] + log_emission[state[cell], row - 1]
                logs[edge] = before + in_logs.log_move[edge] + ahead[row, target[edge]]
            total = log_space.log_sum(logs)
            for edge in range(len(source)):
                i, j = named[state[source[edge]]], named[state[target[edge]]]
                counts[number, i, j] += math.exp(logs[edge] - total)
    return (counts,)
