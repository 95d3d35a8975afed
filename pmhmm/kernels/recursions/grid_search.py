"""One step in the search for a grid: solve the model on a trial grid, and say which to try next.

The grid must hold the smoothed states and every state that one move from them reaches. Its spacing
must resolve both the moves and the emission. Unless that is known to be enough, the likelihood must
also agree with that on a finer and wider grid, or on a wider one if only the range is in doubt. If
the emission is not log-concave, as when it can explain the data without the state, a far wider grid
looks for a second mode.
"""

import math
from typing import NamedTuple

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.recursions.panel import check_panel, locate, move_into
from pmhmm.kernels.runtime.arrays import Floats, Integers, total_of
from pmhmm.kernels.runtime.compilation import jit, reordered
from pmhmm.kernels.runtime.pointers import address, shifted

#: The search's state: the range and spacing wanted, a status, and then the last grid that passed.
LOW, HIGH, SPACING, STATUS, _LAST_LOW, _LAST_HIGH, _LAST_SPACING, _LAST_LOGP = range(8)
_HAS_PROBED, STATE_SIZE = 8, 9
LOCATING, REFINING, PROBING, FOUND, FAILED = 0.0, 1.0, 2.0, 3.0, 4.0

#: What the model says of itself and of the trial grid, in this order.
SETTINGS = (
    "first",  # the trial grid's first point
    "spacing",
    "regimes",  # cells to a point
    "valid",  # whether the parameters obey their rules
    "move_sd",  # the narrowest move's
    "widest",  # no spacing above this resolves the emission
    "trusted",  # whether those two are known to be enough
    "has_one_mode",  # whether the states are known to have no second mode far from the first
    "blurs",  # whether moves are widened to suit a coarse grid, which can then locate the states
    "holds_init",  # whether `init` is stationary on the grid, so that its range matters too
    "most_points",
    "rows",
    "coarser",  # how much coarser than the final grid one that locates the states may be
)

#: A grid that only locates the states is this much coarser than the final one. If moves cannot be
#: blurred, a coarse grid distorts their stationary distribution sooner.
COARSER, COARSER_UNBLURRED = 2.0, 1.5
# It has at most this many points.
_LOCATING_POINTS = 128
_STRAY_VISITS = 3e-4  # expected, beyond one end of the range
_AGREEMENT = 2e-3
_MOST_DEFECT = 1e-2
# A look for a second mode goes this many ranges to each side, on at most this many cells.
_PROBE_REACH, _PROBE_CELLS = 3.0, 512


class Summary(NamedTuple):
    """All that the search needs of the model's solution on a trial grid."""

    # The log-likelihood; the largest over rows of the emission's expected downward second
    # difference; and 1 if the emission is log-concave.
    overall: Floats
    visits: Floats  # (K,) each cell's expected visits
    reached: Floats  # (K,) those if each step moved on blind to later data


@jit
def resolving(sd: float, rows: float) -> float:
    """Return the spacing at which `rows` normal integrals of that sd lose 0.001 in all."""
    return sd * math.pi * math.sqrt(2 / math.log(4000.0 * rows))


@jit
def _wanted_spacing(
    move_sds: Floats, visits: Floats, sharpness: float, rows: float, tried: float
) -> float:
    """Return the spacing that resolves the moves from the cells, as often as each is visited."""
    least_sd = np.inf
    for sd in move_sds:
        least_sd = min(least_sd, sd)
    # A grid coarser than the one tried could trap the chain in a cell whose move is narrow.
    good, bad = resolving((least_sd**-2 + sharpness) ** -0.5, rows), tried
    for _ in range(10 if len(move_sds) == len(visits) and good < bad else 0):
        middle, lost = math.sqrt(max(good, bad / 100) * bad), 0.0
        for m, sd in enumerate(move_sds):
            lost += visits[m] * fast_exp(-2 * (math.pi / middle) ** 2 / (1 / sd**2 + sharpness))
        good, bad = (middle, bad) if lost < 1 / 4000 else (good, middle)
    return good


def begin(guess: Floats) -> tuple[Floats]:
    """Return the first state, from a range and settings that may be anything, NaN included."""
    low, high, move_sd, rows, most_points, blurs, coarser = guess
    spacing, points = resolving(move_sd, rows), min(_LOCATING_POINTS, most_points - 8)
    if not (-1e150 < low < high < 1e150 and 0 < spacing < np.inf and points > 0):
        low, high, spacing, points = 0.1, 0.9, 0.2, 8
    spacing *= coarser
    if blurs:
        spacing = max(spacing, (high - low) / points)
    excess = max(high - low - points * spacing, 0.0) / 2
    state = np.full(STATE_SIZE, np.nan)
    _set(state, low + excess, high - excess, spacing, LOCATING)
    return (state,)


@jit
def _add_next(chain: Structure, theta: Floats, visits: Floats, room: Floats, out: Floats) -> None:
    for i in range(len(visits)):
        if visits[i] > 1e-12:
            seam.log_row(chain, address(theta), i, address(room))
            for j in range(len(visits)):
                out[j] += visits[i] * fast_exp(room[j])


@jit
def visits_of(
    chain: Structure, table: Floats, which: Integers, starts: Integers, smoothed: Floats
) -> tuple[Floats, Floats]:
    """Return each cell's expected visits, and those if each step moved on blind to later data."""
    cells, rows = smoothed.shape
    visits, reached, own, room = np.zeros(cells), np.zeros(cells), np.empty(cells), np.empty(cells)
    for number in range(len(starts)):
        series = locate(number, which, starts, rows)
        run = 1 if series.move_stride else series.steps
        for t in range(0, series.steps, run):
            for m in range(cells):
                own[m] = total_of(shifted(address(smoothed), m * rows + series.first + t), run)
                visits[m] += own[m]
            move = move_into(series, which, min(t + 1, series.steps - 1))
            _add_next(chain, table[move], own, room, reached)
    return visits, reached


@reordered
def _sharpness(log_emission: Floats, smoothed: Floats, regimes: int) -> float:
    """Return the largest over rows of the emission's expected downward second difference."""
    cells, rows = smoothed.shape
    bends = np.zeros(rows)
    for m in range(regimes, cells - regimes):
        below, above = address(log_emission[m - regimes]), address(log_emission[m + regimes])
        here, weight, out = address(log_emission[m]), address(smoothed[m]), address(bends)
        for t in range(rows):
            bend = 2 * here[t] - below[t] - above[t]
            out[t] += weight[t] * bend if abs(bend) < np.inf else 0.0
    return max(bends.max(), 0.0)


@jit
def _is_concave(log_emission: Floats, regimes: int) -> bool:
    """Whether no row bends upwards, and none but a gap is flat all over."""
    cells, rows = log_emission.shape
    convex, varies = np.zeros(rows, np.bool_), np.zeros(rows, np.bool_)
    for m in range(regimes, cells - regimes):
        below, here, above = log_emission[m - regimes], log_emission[m], log_emission[m + regimes]
        for t in range(rows):
            noise = 1e-9 * (1 + abs(here[t]))
            convex[t] |= below[t] + above[t] - 2 * here[t] > noise
            varies[t] |= not abs(above[t] - below[t]) < noise or here[t] == 0.0
    return bool(varies.all() and not convex.any())


@jit
def _needless(mass: Floats) -> int:
    """Count the points that can be cut from the front."""
    total = 0.0
    for point in range(len(mass)):
        total += mass[point]
        if total > _STRAY_VISITS:
            return point
    return 0


@jit
def _set(state: Floats, low: float, high: float, spacing: float, status: float) -> None:
    state[LOW], state[HIGH], state[SPACING], state[STATUS] = low, high, spacing, status


@jit
def _confirm_range(
    state: Floats, low: float, high: float, spacing: float, wanted: float, logp: float
) -> None:
    """Widen the trial grid, which spans `low` to `high`, until that changes nothing."""
    if abs(logp - state[_LAST_LOGP]) < _AGREEMENT / 4:
        _set(state, state[_LAST_LOW], state[_LAST_HIGH], wanted, FOUND)
    elif abs(logp - state[_LAST_LOGP]) < _AGREEMENT:
        _set(state, low, high, wanted, FOUND)
    else:
        state[_LAST_LOW], state[_LAST_HIGH], state[_LAST_LOGP] = low, high, logp
        margin = 0.1 * (high - low)
        _set(state, low - margin, high + margin, spacing, REFINING)


@jit
def _advance(
    state: Floats,
    settings: Floats,
    logp: float,
    mass: Floats,
    wanted: float,
    is_sound: bool,
    needs_probe: bool,
    may_leap: bool,
) -> None:
    first, spacing, regimes, _, _, _, trusted, _, blurs, _, most_points, _, coarser = settings
    width = spacing * (len(mass) - 1)
    cut_low, cut_high = _needless(mass), _needless(mass[::-1].copy())
    low, high = first + (cut_low - 0.5) * spacing, first + width - (cut_high - 0.5) * spacing
    if state[STATUS] == PROBING:
        low, high = min(low, state[_LAST_LOW]), max(high, state[_LAST_HIGH])
        _set(state, low, high, state[_LAST_SPACING], REFINING)
    elif cut_low == 0 or cut_high == 0:
        low -= width * (1.5 if mass[0] > 0.1 else 0.4) if cut_low == 0 else 0.0
        high += width * (1.5 if mass[-1] > 0.1 else 0.4) if cut_high == 0 else 0.0
        if blurs and state[STATUS] == LOCATING:
            spacing = max(spacing, (high - low) / _LOCATING_POINTS)
        _set(state, low, high, spacing, state[STATUS])
    elif spacing > 1.35 * coarser * wanted:
        finer = max(coarser * wanted, min(spacing / 3, (high - low) / _LOCATING_POINTS))
        _set(state, low - spacing, high + spacing, finer, REFINING)
    elif needs_probe:
        state[_LAST_LOW], state[_LAST_HIGH] = low - 1.5 * spacing, high + 1.5 * spacing
        state[_LAST_SPACING], state[_HAS_PROBED] = wanted, 1.0
        coarse = COARSER * wanted
        spare = coarse * (min(most_points, _PROBE_CELLS / regimes) - 9) - (high - low)
        reach = min(_PROBE_REACH * width, max(spare / 2, 0.0))
        _set(state, low - reach, high + reach, coarse, PROBING)
    elif trusted and not may_leap:
        _set(state, low, high, wanted, FOUND)
    elif not trusted and (spacing > 1.05 * wanted or not is_sound):
        margin = 1.5 * spacing
        _set(state, low - margin, high + margin, wanted if is_sound else spacing / 1.5, REFINING)
    elif trusted:
        _confirm_range(state, first, first + width, spacing, wanted, logp)
    elif abs(logp - state[_LAST_LOGP]) < _AGREEMENT / 4:
        _set(state, state[_LAST_LOW], state[_LAST_HIGH], state[_LAST_SPACING], FOUND)
    elif abs(logp - state[_LAST_LOGP]) < _AGREEMENT:
        state[STATUS] = FOUND
    else:
        state[_LAST_LOW], state[_LAST_HIGH] = state[LOW], state[HIGH]
        state[_LAST_SPACING], state[_LAST_LOGP] = state[SPACING], logp
        margin = 0.1 * (high - low) + spacing
        _set(state, low - margin, high + margin, spacing / 1.4, REFINING)


def summarise(
    structure: Structure,
    each_logp: Floats,
    smoothed: Floats,
    log_emission: Floats,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
    regimes: Integers,
) -> Summary:
    """Sum up the solution of a panel on a trial grid, whose points have `regimes`, (1,), cells."""
    cells, rows = log_emission.shape
    chain = seam.sized(structure, cells)
    check_panel(seam.dimensions(chain), cells, rows, table, which, init, starts)
    visits, reached = visits_of(chain, table, which, starts, smoothed)
    bend = _sharpness(log_emission, smoothed, regimes[0])
    is_concave = 1.0 * _is_concave(log_emission, regimes[0])
    return Summary(np.array([each_logp.sum(), bend, is_concave]), visits, reached)


def search_step(
    before: Floats,
    settings: Floats,
    defect: Floats,
    move_sds: Floats,
    init: Floats,
    overall: Floats,
    visits: Floats,
    reached: Floats,
) -> tuple[Floats]:
    """Return the search's next state. The last three arguments are the trial's `Summary`.

    `defect`, (K,), is how far each cell's move was from summing to 1 before it was normalised.
    `move_sds`, (K,) or (1,), is the narrowest sd of the move from each cell.
    """
    _, spacing, regimes, valid, move_sd, widest, _, has_one_mode, _, holds_init = settings[:10]
    (most_points, rows), (logp, bend, is_concave), cells = settings[10:12], overall, len(visits)
    state, logp = before.copy(), logp if valid else np.nan
    if math.isfinite(logp):
        mass, weights = np.zeros(cells // int(regimes)), np.empty(cells)
        for m in range(cells):
            starting = np.exp(init[:, m]).sum() if holds_init else 0.0
            weights[m] = max(visits[m], reached[m]) + 10 * starting
            mass[m // int(regimes)] += weights[m]
        wanted = min(_wanted_spacing(move_sds, weights, bend / spacing**2, rows, spacing), widest)
        is_sound = (visits * defect).sum() <= _MOST_DEFECT * rows
        is_settled = has_one_mode or state[_HAS_PROBED] == 1.0
        needs_probe = not (is_settled or is_concave)
        # Where the sd grows with the state, a rare visit to one end can start a long excursion.
        may_leap = len(move_sds) > 1
        _advance(state, settings, logp, mass, wanted, is_sound, needs_probe, may_leap)
    elif state[STATUS] == PROBING:  # the model may not be defined that far out
        low, high, half = state[_LAST_LOW], state[_LAST_HIGH], 0.25 * (state[HIGH] - state[LOW])
        if half > high - low:
            _set(state, (low + high) / 2 - half, (low + high) / 2 + half, spacing, PROBING)
        else:
            _set(state, low, high, state[_LAST_SPACING], REFINING)
    elif logp == -np.inf:  # an emission of bounded support may have missed every point
        width = state[HIGH] - state[LOW]
        _set(state, state[LOW] - width / 2, state[HIGH] + width / 2, spacing / 1.4, REFINING)
    elif state[STATUS] == LOCATING and spacing > 2 * COARSER * resolving(move_sd, rows):
        middle, half = (state[LOW] + state[HIGH]) / 2, (state[HIGH] - state[LOW]) / 16
        _set(state, middle - half, middle + half, spacing / 8, LOCATING)  # exp(g) may overflow
    else:
        state[STATUS] = FAILED

    if not 0 < state[HIGH] - state[LOW] <= most_points * state[SPACING]:
        state[STATUS] = FAILED
    return (state,)
