"""The recursion for returns in log space, for when no floor can be shown to be harmless."""

from typing import Any

import numpy as np

from pmhmm.kernels.chains import structure, truncation
from pmhmm.kernels.chains.normal_rows import MARGIN
from pmhmm.kernels.recursions import grid_search
from pmhmm.kernels.recursions.likelihood import LikelihoodResult, fall_back
from pmhmm.kernels.recursions.panel import locate, move_into
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import address
from pmhmm.kernels.runtime.simd import padded
from pmhmm.kernels.volatility import moves as seam
from pmhmm.kernels.volatility import returns
from pmhmm.kernels.volatility.passes import Findings, Returns, return_at


@jit
def _move_of_each_row(which: Integers, starts: Integers, rows: int) -> Integers:
    moves = np.empty(rows, np.int64)
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        for t in range(series.steps):
            moves[series.first + t] = move_into(series, which, t)
    return moves


@compiled_apart
def solve_in_logs(
    kind: Any,
    data: Returns,
    panel: tuple[Floats, Integers, Floats, Integers],
    weights: Floats,
    logp: Floats,
    by_table: Floats,
    found: Findings,
) -> None:
    """Write the problem out for the general recursion, and fill in the last three arguments."""
    (table, which, init, starts), cells, rows = panel, data.cells, len(data.residuals)
    width, has_scores = padded(cells), seam.size_kept(kind, cells) > 0
    log_emission, tails = np.empty((cells, rows)), np.full((rows, width), returns.LEAST_EXCESS)
    scores, is_felt = np.zeros((rows * has_scores, width)), np.zeros(rows, np.bool_)
    for t in range(rows):
        row = return_at(data, t, address(tails[t]))
        for m in range(cells):
            log_emission[m, t] = returns.log_density(row, m)
        if has_scores and t + 1 < rows:
            is_felt[t + 1] = row.is_observed
            returns.write_scores(row, address(scores[t + 1]))
    moves = _move_of_each_row(which, starts, rows)
    unsized, general, each = seam.general_form(kind, cells, table, moves, scores, is_felt)
    chain = structure.sized(unsized, cells)

    logp[:] = np.nan
    if not truncation.deserves_log_space(chain, rows):
        return
    result = LikelihoodResult(logp, np.zeros((cells, rows)), np.zeros(general.shape), found.by_init)
    wanted = np.ones(len(starts)) if kind.is_trial else weights.copy()
    fall_back(chain, log_emission, general, each, init, starts, wanted, result)
    if kind.is_trial:
        visits, reached = grid_search.visits_of(chain, general, each, starts, result.smoothed)
        for m in range(cells):
            found.visits[m], found.reached[MARGIN + m] = visits[m], reached[m]
    by_moves, by_scores = seam.from_general_gradient(
        kind, cells, table, moves, scores, is_felt, result.table_gradient
    )
    for place in range(by_table.size):
        address(by_table)[place] = by_moves[place // table.shape[1], place % table.shape[1]]
    room = np.zeros((2, width))
    for t in range(rows):
        row, smoothed = return_at(data, t, address(tails[t])), address(room[0])
        for m in range(cells):
            room[0, m], room[1, m] = result.smoothed[m, t], 1.0
        found.bend[0] = max(found.bend[0], returns.expected_bend(row, smoothed))
        found.by_residuals[t] = returns.add_density_gradient(row, smoothed, address(room[1]))
        if has_scores and t + 1 < rows:
            found.by_residuals[t] += returns.add_score_gradient(row, address(by_scores[t + 1]))
