"""The forward and backward vectors themselves, as logarithms, so that no cell is ever lost."""

from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions import log_space
from pmhmm.kernels.recursions.log_space import LogChain, log_product, log_sum
from pmhmm.kernels.recursions.panel import Series, check_panel, locate
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.linking import compiled_apart


class LogMessages(NamedTuple):
    """All are logarithms. The last two have no rows unless they were asked for."""

    logp: Floats  # (S,) p(y)
    last: Floats  # (S, M) Pr(cell at each series' end | y)
    predicted: Floats  # (R, M) Pr(cell at t | earlier y)
    ahead: Floats  # (R, M) p(y_t and later | cell at t), up to a factor for each row


@compiled_apart
def _backward_messages(
    chain: LogChain, log_emission: Floats, series: Series, ahead: Floats
) -> None:
    state = chain.edges.state
    later = np.zeros(len(state))
    for t in range(series.steps - 1, -1, -1):
        row, total = series.first + t, 0.0
        if t < series.steps - 1:
            log_space.load_move(chain, series, t + 1)
            log_space.spread(chain, ahead[row + 1], True, later)
            total = log_sum(later)
        for m in range(len(state)):
            ahead[row, m] = log_product(later[m] - total, log_emission[state[m], row])


def log_messages(
    structure: Structure,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    log_init: Floats,
    starts: Integers,
    by_row: bool,
) -> LogMessages:
    """The arguments are as in `panel`, but `log_init` is a logarithm for every structure."""
    states, rows = log_emission.shape
    chain, cells = seam.sized(structure, states), log_init.shape[1]
    longest = check_panel(seam.dimensions(chain), states, rows, table, which, log_init, starts)
    in_logs = log_space.log_chain(chain, table, which, log_init, True)
    predicted, ahead = np.empty((rows * by_row, cells)), np.empty((rows * by_row, cells))
    found = LogMessages(np.empty(len(starts)), np.empty(log_init.shape), predicted, ahead)
    latest, log_scale = np.empty((2, cells)), np.empty(longest)
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        found.logp[number] = log_space.forward(
            in_logs, log_emission, series, latest, log_scale, predicted
        )
        for m in range(cells):
            found.last[number, m] = latest[(series.steps - 1) % 2, m]
        if by_row:
            _backward_messages(in_logs, log_emission, series, ahead)
    return found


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
