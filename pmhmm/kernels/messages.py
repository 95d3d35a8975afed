"""The forward and backward vectors themselves, as logarithms, so that no cell is ever lost."""

import math

import numpy as np

from pmhmm.kernels import logspace
from pmhmm.kernels import structure as seam
from pmhmm.kernels.logspace import log_product, log_sum
from pmhmm.kernels.panel import check_panel, locate
from pmhmm.kernels.structure import Floats, Integers, Structure


def log_messages(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    log_init: Floats,
    starts: Integers,
    by_row: bool,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return four logarithms. The arguments are as in `panel`, but `log_init` is one too.

    (S,)    p(y)
    (S, M)  Pr(cell at each series' end | y)
    (R, M)  Pr(cell at t | earlier y); it has no rows unless `by_row`, nor has the next
    (R, M)  p(y_t and later | cell at t), up to a factor for each row
    """
    states, rows = log_emission.shape
    chain = seam.sized(structure, states)
    check_panel(chain, states, rows, table, which, log_init, starts)
    in_logs, cells = logspace.log_chain(chain, table, which, log_init), log_init.shape[1]
    state, logp, last, now = (
        in_logs.edges.state,
        np.zeros(len(starts)),
        log_init.copy(),
        np.empty(cells),
    )
    predicted, ahead = np.empty((rows * by_row, cells)), np.empty((rows * by_row, cells))
    for number in range(len(starts)):
        series, filtered = locate(number, which, starts, rows), last[number]
        for t in range(series.steps):
            if t:
                logspace.load_move(in_logs, series, t)
                logspace.spread(in_logs, filtered, False, now)
            for m in range(cells):
                prior = now[m] if t else filtered[m]
                filtered[m] = log_product(prior, log_emission[state[m], series.first + t])
                if by_row:
                    predicted[series.first + t, m] = prior
            total = log_sum(filtered)
            logp[number] += total
            for m in range(cells):
                filtered[m] -= total
            if not math.isfinite(total):
                break
        for t in range(series.steps - 1, -1 if by_row else series.steps, -1):
            row, is_last = series.first + t, t == series.steps - 1
            if not is_last:
                logspace.load_move(in_logs, series, t + 1)
                logspace.spread(in_logs, ahead[row + 1], True, now)
            total = 0.0 if is_last else log_sum(now)
            for m in range(cells):
                later = 0.0 if is_last else now[m] - total
                ahead[row, m] = log_product(later, log_emission[state[m], row])
    return logp, last, predicted, ahead


def log_bridges(left: Floats, table: Floats, which: Integers, right: Floats) -> tuple[Floats]:
    """Return log(left Γ right) for each row. All are logarithms: (R, K), (N, K²), (R,), (R, K)."""
    rows, states = left.shape
    fits = right.shape == left.shape and table.shape[1] == states**2 and len(which) == rows
    if not (fits and which.min() >= 0 and which.max() < len(table)):
        raise ValueError("pmhmm: the arrays disagree on the number of rows or states.")
    results, through, terms = np.empty(rows), np.empty(states), np.empty(states)
    for r in range(rows):
        for i in range(states):
            through[i] = -np.inf
            if left[r, i] > -np.inf:
                for j in range(states):
                    terms[j] = table[which[r], i * states + j] + right[r, j]
                through[i] = left[r, i] + log_sum(terms)
        results[r] = log_sum(through)
    return (results,)
