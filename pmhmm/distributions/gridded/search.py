"""The grid for a model that states none, found anew for each value of its parameters.

A loop in the graph solves the model on trial grids, and `grid_search` judges them. Spacings come
from a fixed ladder and points are multiples of the spacing. So the grid stays put as parameters
move a little, and the gradient is exactly that of the value.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm._compat.versions import quotient
from pmhmm.distributions.base.parts import Conditioned
from pmhmm.distributions.gridded.points import MOST_CELLS, MOST_MOVES, ContinuousParts, Span, Trial
from pmhmm.distributions.gridded.state_transforms import LINKS
from pmhmm.inputs.dists import central_value, evaluated, leaves_of, parameters_of
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.series import first_rows
from pmhmm.kernels.recursions import grid_search
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.ops.graphs.loops import scan_graph
from pmhmm.ops.grid_search import BeginSearch, SearchStep

# Limits on the cells whose stationary distribution is solved for, and on rows times cells.
_MOST_SOLVED, _MOST_DENSITIES = 1024, 30e6
_MOST_TRIALS = 24
_RUNGS = 16  # spacings to an octave
_REACH = 5.0  # the first range, in standard deviations
_DISTANCES = 2.0 ** np.arange(-40, 40, 0.25)
_UNSUITED = (
    "no grid within pmhmm's limits gives the log-likelihood to 0.01. The moves, `init` or the "
    "emission may be too narrow for the range of states, or have jumps in their density; the state "
    "may not be stationary, and need `init`; or the data may be impossible. To accept a coarser "
    "answer pass `grid=pmhmm.Grid(...)`, ending at any bounds of the state, with `rule='cell'`"
)


class FoundSpan(NamedTuple):
    """The result of a search, and the condition that it succeeded."""

    span: Span
    suits: Rule


class _Guess(NamedTuple):
    low: Tensor
    high: Tensor
    move_sd: Tensor
    matrices: Any  # how many are stored


def _covering(state: Tensor) -> Span:
    """Round a wanted range and spacing to the ladder, and to a size that fills the SIMD lanes."""
    spacing = 2 ** (pt.floor(_RUNGS * pt.log2(state[grid_search.SPACING]) + 1e-6) / _RUNGS)
    low, high = (
        pt.floor(state[end] / spacing + 0.5) for end in (grid_search.LOW, grid_search.HIGH)
    )
    size = 8 * pt.ceil((high - low + 1) / 8)
    first = low - pt.floor((size - (high - low + 1)) / 2)
    return Span(first * spacing, spacing, size.astype("int64"))


def _centre_and_sd(dist: Tensor, link_name: str, near: Tensor) -> tuple[Tensor, Tensor]:
    """Return both in x, for each element. The sd is read off the distance that holds 99%."""
    link, typical = LINKS[link_name], central_value(dist)
    centre = pt.atleast_Nd(near if typical is None else link.inverse(typical), n=max(dist.ndim, 1))
    distances, weights = pt.shape_padright(_DISTANCES, centre.ndim), pt.zeros(())
    for x in (centre - distances, centre + distances):
        logs = evaluated(guarded_logp, dist, [link.state(x)], 0)[0] + link.log_slope(x)
        weights += pt.switch(logs < np.inf, pt.exp(logs) * distances, 0.0)
    within = weights.cumsum(axis=0)
    rung = (within < 0.99 * within[-1]).sum(axis=0)
    return centre, _DISTANCES[0] * 2 ** (rung / 4) / 2.576


def _guess_from_functions(parts: ContinuousParts) -> _Guess:
    dynamics, link = parts.dynamics, LINKS[parts.dynamics.link]

    def moves_from(x: Tensor) -> list[Tensor]:
        own = parts.on(Span(x, 1.0, 1)).parameters
        return [own[name] for name in dynamics.transitions]

    # The line through the typical moves from two states gives the state's level and persistence.
    starts = [link.state(pt.constant(x, dtype="float64")) for x in (0.0, 0.5)]
    ends = [central_value(moves_from(pt.constant(x, dtype="float64"))[0]) for x in (0.0, 0.5)]
    slope, level = pt.constant(0.9, dtype="float64"), pt.zeros(())
    if ends[0] is not None and ends[1] is not None:
        slope = pt.clip((ends[1] - ends[0]).mean() / (starts[1] - starts[0]), -0.995, 0.995)
        level = link.inverse((ends[0].mean() - slope * starts[0]) / (1 - slope))
        level = pt.switch(abs(level) < np.inf, level, 0.0)
    if "init" in parts.parameters:
        level = _centre_and_sd(parts.parameters["init"], dynamics.link, level)[0].mean()
    moves = moves_from(level)
    sds = [_centre_and_sd(d, dynamics.link, level)[1] for move in moves for d in leaves_of(move)]
    typical_sd = pt.stack([sd.mean() for sd in sds]).mean()
    # The cell rule is right for a part of a mixture that is narrower than a cell.
    narrowest = pt.stack([sd.min() for sd in sds]).min()
    move_sd = typical_sd if dynamics.rule == "cell" else narrowest
    reach = _REACH * typical_sd / pt.sqrt(1 - slope**2)
    table = replace(parts, lags=0).on(Span(level, 1.0, 1)).chain().table
    return _Guess(level - reach, level + reach, move_sd, prod(lengths(table)[:-1]))


def _guess_from_ar1(parts: ContinuousParts) -> _Guess:
    dynamics, parameters = parts.dynamics, parts.parameters
    constant, phi, sigma = (parameters[name] for name in ("constant", "phi", "sigma"))
    if "regimes" in parameters or "init" in parameters:
        phi = pt.clip(phi, -0.995, 0.995)
    mean, sd = quotient(constant, 1 - phi), sigma / pt.sqrt((1 - phi) * (1 + phi))
    if "init" in parameters:
        mean, start_sd = _centre_and_sd(parameters["init"], "identity", pt.zeros(()))
        sd = pt.maximum(sd.max(), start_sd)
    elif "regimes" not in parameters:
        mean, sd = dynamics.stationary_law(parameters, first_rows(parts.series))
    if "rho" in parameters:
        sigma = sigma * pt.sqrt(1 - parameters["rho"] ** 2)
    table = replace(parts, lags=0).on(Span(0.0, 1.0, 1)).chain().table
    matrices = 0 if dynamics.is_compact(parameters) else prod(lengths(table)[:-1])
    return _Guess((mean - _REACH * sd).min(), (mean + _REACH * sd).max(), sigma.min(), matrices)


def _are_normal(parts: ContinuousParts) -> bool:
    """Whether the moves are normal, or mixtures of normals."""
    moves = (parts.parameters[name] for name in parts.dynamics.transitions)
    return all(isinstance(leaf.owner.op, pm.Normal) for move in moves for leaf in leaves_of(move))


def _normal_sds(trial: ContinuousParts) -> Tensor:
    """Return the narrowest sd of such moves from each cell, or from any."""
    sds = []
    for move in (trial.parameters[name] for name in trial.dynamics.transitions):
        for leaf in leaves_of(move):
            sd = pt.atleast_1d(parameters_of(leaf)[1])
            sds.append(sd.min(axis=tuple(range(sd.ndim - 1))) if leaf is move else sd.min()[None])
    return reduce(pt.minimum, sds)


def _search(
    parts: ContinuousParts, solve: Callable[[ContinuousParts], Trial], rows: Any
) -> FoundSpan:
    """Search on trial grids, each of which `solve` is given."""
    dynamics, parameters = parts.dynamics, parts.parameters
    guess = (_guess_from_functions if dynamics.transitions else _guess_from_ar1)(parts)
    rows, move_sd = pt.as_tensor(rows).astype("float64"), guess.move_sd
    if "init" in parameters and dynamics.rule == "density":
        start_sd = _centre_and_sd(parameters["init"], dynamics.link, pt.zeros(()))[1]
        move_sd = pt.minimum(move_sd, start_sd.min())
    solves = dynamics.solves_for_start(parameters)
    limits = [
        _MOST_SOLVED if solves else MOST_CELLS,
        pt.maximum(_MOST_DENSITIES / rows, 160),
        pt.sqrt(MOST_MOVES / pt.maximum(guess.matrices, 1)),
    ]
    most_points = pt.stack(limits).min() / dynamics.regimes
    trusted = dynamics.safe_spacing is not None and _are_normal(parts)
    is_unblurred = trusted and bool(dynamics.transitions)
    coarser = grid_search.COARSER_UNBLURRED if is_unblurred else grid_search.COARSER
    settings = {
        "regimes": dynamics.regimes,
        "move_sd": move_sd,
        "widest": dynamics.safe_spacing or np.inf,
        "trusted": trusted,
        "has_one_mode": dynamics.safe_spacing is not None,
        "blurs": not dynamics.transitions,
        "holds_init": solves,
        "most_points": most_points,
        "rows": rows,
        "coarser": coarser,
    }

    def packed(values: list[Any]) -> Tensor:
        return pt.stack([as_floats(value, "a setting") for value in values])

    def step(state: Tensor) -> Tensor:
        span = _covering(state)
        trial = parts.on(span, "trial")
        rules, init, summary = solve(trial)
        defect = pt.zeros(trial.states)
        if dynamics.rule == "density" and dynamics.transitions and not trusted:
            total = dynamics.moves(trial.parameters).log_total
            defect = pt.minimum(abs(total), 1).reshape((-1, trial.states)).max(axis=0)
        valid = pt.all([pt.all(rule.holds) for rule in rules])
        now = settings | {"first": span.first, "spacing": span.spacing, "valid": valid}
        ordered = packed([now[name] for name in grid_search.SETTINGS])
        sds = _normal_sds(trial) if is_unblurred else move_sd[None]
        return SearchStep()(state, ordered, defect, sds, init, *summary)

    opening = [settings["blurs"], coarser if trusted or settings["blurs"] else 1.0]
    first = BeginSearch()(packed([guess.low, guess.high, move_sd, rows, most_points, *opening]))
    after = step(before := first.type())
    done = after[grid_search.STATUS] >= grid_search.FOUND
    state = scan_graph((first, before, after), {}, steps=_MOST_TRIALS, done=done)[-1]
    found = pt.eq(state[grid_search.STATUS], grid_search.FOUND)
    # After a failure, a few points serve to name a broken rule if that was the cause.
    spacing = (first[grid_search.HIGH] - first[grid_search.LOW]) / 4
    fallback = first[grid_search.SPACING].set(spacing)
    suits = Rule(found, _UNSUITED, is_bound=False)
    return FoundSpan(_covering(pt.switch(found, state, fallback)), suits)


def span_given(parts: ContinuousParts, value: Tensor) -> FoundSpan:
    """Search for a grid that suits the data."""
    shape = parts.on(Span(0.0, 1.0, 1)).chain_and_log_densities(value).shape
    return _search(parts, lambda trial: trial.trial(value), prod(shape))


def span_before_data(parts: ContinuousParts) -> FoundSpan:
    """Search for a grid that suits the chain by itself."""

    def unobserved(trial: ContinuousParts) -> Trial:
        chain = trial.chain()
        shape = chain.data_shape(parts.shape[-1:])
        blank = Conditioned(chain, pt.zeros((trial.states, *shape)), shape)
        return Trial.of(blank, parts.dynamics.regimes)

    is_normal = not parts.dynamics.transitions and parts.dynamics.rule == "density"
    blind = replace(parts.dynamics, safe_spacing=float("inf") if is_normal else None)
    return _search(replace(parts, dynamics=blind, lags=0), unobserved, parts.shape[-1])
