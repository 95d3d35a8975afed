"""The likelihood of returns whose scale is set by a state on a grid, and its gradient.

It equals that of `likelihood`, but no array of log densities, of moves for each row or of their
gradients passes through a graph. In the place of `log_emission`, the panel has these:

residuals  (R,)    each return less its mean
law_of     (R,)    its row of the next two, or -1 at a gap
scales     (L, K)  with `shapes`, the laws that `numerics.returns` describes
shapes     (L, C)  which may be any empty array for normal errors
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pmhmm.kernels.chains import truncation
from pmhmm.kernels.chains.normal_rows import MARGIN
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.recursions.grid_search import Summary
from pmhmm.kernels.recursions.panel import check_panel, locate
from pmhmm.kernels.runtime.arrays import Floats, Integers, aligned, fill
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.linking import compiled_apart
from pmhmm.kernels.runtime.pointers import address, flush_denormals, restore_denormals
from pmhmm.kernels.runtime.simd import padded
from pmhmm.kernels.volatility import moves as seam
from pmhmm.kernels.volatility import passes, returns
from pmhmm.kernels.volatility.in_logs import solve_in_logs
from pmhmm.kernels.volatility.passes import Findings, Returns

# A trial only has to count visits to 1e-4 or so, and a narrower band serves for that.
_TRIAL_FLOOR, _MOST_TRIAL_SLACK = 1e-12, 1e-5


class VolatilityResult(NamedTuple):
    """Each series' log-likelihood, and the gradient of their weighted sum for each input."""

    logp: Floats
    by_residuals: Floats
    by_scales: Floats
    by_shapes: Floats
    by_table: Floats
    by_init: Floats


@jit
def _checked_returns(
    residuals: Floats, law_of: Integers, scales: Floats, shapes: Floats, regimes: int
) -> Returns:
    fits = len(law_of) == len(residuals) and (len(shapes) == len(scales) or shapes.size == 0)
    for number in law_of:
        fits &= (number >= -1) & (number < len(scales))
    if not fits or shapes.shape[1] > 1 + returns.TERMS:
        raise ValueError("pmhmm: the emission does not have one distribution per observation.")
    cells, is_student = scales.shape[1], shapes.shape[1] > 0
    by_laws = aligned(len(scales) + 1, padded(cells) + 8 * is_student * (1 + returns.TERMS))
    laws = returns.prepared_laws(scales, shapes, regimes)
    return Returns(cells, is_student, residuals, law_of, laws, by_laws)


@jit
def _blank_findings(data: Returns, series: int, is_trial: bool) -> Findings:
    fill(address(data.by_laws), 0.0, data.by_laws.size)
    width, by_init = padded(data.cells) * is_trial, np.zeros((series, data.cells))
    by_residuals, reached = np.zeros(len(data.residuals)), np.zeros(width + 2 * MARGIN)
    return Findings(by_residuals, by_init, np.zeros(width), reached, np.zeros(1))


@compiled_apart
def _solve(
    structure: Any,
    data: Returns,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
) -> tuple[Floats, Floats, Findings]:
    """Return each series' log-likelihood, the gradient for `table`, and the rest."""
    cells, rows, differentiates = data.cells, len(data.residuals), len(weights) > 0
    dimensions = (cells, cells, seam.table_width(structure, cells))
    longest = check_panel(dimensions, cells, rows, table, which, init, starts)
    if differentiates and len(weights) != len(starts):
        raise ValueError("pmhmm: the gradient needs one weight per series.")
    history = passes.history_for(data, longest, seam.size_kept(structure, cells))
    room, logp = aligned(1, seam.size_of_room(structure, cells)), np.empty(len(starts))
    most_slack = _MOST_TRIAL_SLACK if structure.is_trial else truncation.MOST_SLACK
    for floor in (_TRIAL_FLOOR, *truncation.FLOORS):
        if cells < 8 or (floor == _TRIAL_FLOOR and not structure.is_trial):
            continue
        moves, fast = seam.prepared(structure, cells, table, floor, differentiates, address(room))
        work = passes.workspace(data, history, fast, which)
        found, slack = _blank_findings(data, len(starts), structure.is_trial), 0.0
        mode = flush_denormals()
        for number in range(len(starts)):
            series, weight = locate(number, which, starts, rows), 1.0
            if differentiates:
                weight = weights[number]
            logp[number] = passes.forward(moves, data, work, series, init)
            if not math.isfinite(logp[number]):
                slack = np.inf
                break
            slack += passes.backward(moves, data, work, series, weight, found)
        restore_denormals(mode)
        # Reading `room` here also keeps it alive for `moves`, which only points into it.
        if slack < most_slack and len(room):
            return logp, seam.table_gradient(moves, fast, work.by_table), found
    found, by_table = _blank_findings(data, len(starts), structure.is_trial), np.zeros(table.shape)
    panel = (table, which, init, starts)
    solve_in_logs(structure, data, panel, weights, logp, by_table, found)
    return logp, by_table, found


def volatility_likelihood(
    structure: Structure,
    residuals: Floats,
    law_of: Integers,
    scales: Floats,
    shapes: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    weights: Floats,
) -> VolatilityResult:
    """Return log p(y) for each series, and the gradient of their sum under `weights`, (S,).

    The densities' constants are left out. If `weights` is empty, the gradients hold nothing of use.
    """
    data = _checked_returns(residuals, law_of, scales, shapes, seam.regimes_of(structure))
    logp, by_table, found = _solve(structure, data, table, which, init, starts, weights)
    by_scales, by_shapes = np.empty(scales.shape), np.zeros(shapes.shape)
    for n in range(len(scales)):
        for m in range(data.cells):
            by_scales[n, m] = data.by_laws[n, m] / scales[n, m]
        for place in range(8 * shapes.shape[1]):
            by_shapes[n, place // 8] += data.by_laws[n, padded(data.cells) + place]
    return VolatilityResult(logp, found.by_residuals, by_scales, by_shapes, by_table, found.by_init)


def volatility_trial(
    structure: Structure,
    residuals: Floats,
    law_of: Integers,
    scales: Floats,
    shapes: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
) -> Summary:
    """Solve the model on a trial grid."""
    data = _checked_returns(residuals, law_of, scales, shapes, seam.regimes_of(structure))
    logp, _, found = _solve(structure, data, table, which, init, starts, residuals[:0])
    is_concave = returns.are_concave(data.laws, padded(data.cells))
    overall = np.array([logp.sum(), found.bend[0], 1.0 * is_concave])
    return Summary(
        overall,
        found.visits[: data.cells].copy(),
        found.reached[MARGIN : MARGIN + data.cells].copy(),
    )
