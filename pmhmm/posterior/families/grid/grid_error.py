"""How far a grid's range and spacing move the log-likelihood."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple, cast

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.gridded.dynamics import Gridded
from pmhmm.distributions.gridded.parts import GridParts
from pmhmm.distributions.gridded.points import MOST_MOVES, Span
from pmhmm.inputs.trial_values import known
from pmhmm.kernels.chains.normal_moves import MOST_CELLS as MOST_GAUSSIAN_CELLS
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.recursions.panel import SIZE_LIMIT
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.analysis import Approximation
from pmhmm.posterior.families.grid.common_grid import finder, merged

_MOST_SOLVED = 1600  # cells whose stationary distribution is solved for


class GridError(NamedTuple):
    """One draw's errors, and the smallest of the grids tried that is within the tolerance."""

    of_range: float
    of_resolution: float
    converged: bool
    enough: Span


def _finer(span: Span) -> list[Span]:
    return [Span(span.first - span.spacing / 4, span.spacing / 2, 2 * span.size)]


def _wider(span: Span) -> list[Span]:
    """On both sides, or else on one: the state's support may end at the other."""
    first, spacing, size = span
    more = max(size // 4, 2)
    sides = ((more, more), (0, more), (more, 0))
    return [Span(first - below * spacing, spacing, size + below + above) for below, above in sides]


def _spaced(span: Span, spacing: float) -> Span:
    """Return the same range in cells that are a power of two wider or narrower."""
    size = int(np.ceil(span.size * span.spacing / spacing - 1e-9))
    return Span(span.first + (spacing - span.spacing) / 2, spacing, size)


def _followed(
    logp: Callable[[Span], float],
    span: Span,
    onward: Callable[[Span], list[Span]],
    most: float,
    tolerance: float,
) -> tuple[float, Span, bool]:
    """Go on until the value settles. Return the first error, a good grid, and whether it did."""
    tried, settled = [(span, logp(span))], False
    while not settled and onward(tried[-1][0])[0].size <= most:
        options = ((each, logp(each)) for each in onward(tried[-1][0]))
        if (step := next((pair for pair in options if not np.isnan(pair[1])), None)) is None:
            settled = onward is _wider
            break
        settled = abs(step[1] - tried[-1][1]) <= tolerance / 10
        tried.append(step)
    limit = tried[-1][1]
    near = [each for each, value in tried if abs(value - limit) <= tolerance / 3]
    return tried[0][1] - limit, near[0] if near else tried[-1][0], settled


def _errors_by_draw(fit: Fit, numbers: np.ndarray, tolerance: float) -> list[GridError]:
    """Measure the grid that the likelihood uses at each of some draws."""
    parts = cast(GridParts, fit.unsized)
    dynamics, stated = parts.dynamics, parts.stated_span
    if "init" in parts.parameters and not dynamics.init_is_law:
        raise ValueError("`init` has one probability for each cell, so no other grid can be tried.")
    chain, _, shape = parts.on(Span(0.0, 1.0, 1)).chain_and_log_densities(fit.value)
    matrices = 1 if dynamics.is_compact(parts.parameters) or "rho" in parts.parameters else None
    matrices = matrices or prod(n or 1 for n in known(lengths(chain.table)[:-1]))
    most = min(
        _MOST_SOLVED if dynamics.solves_for_start(parts.parameters) else MOST_GAUSSIAN_CELLS,
        np.sqrt(2 * MOST_MOVES / matrices),
        SIZE_LIMIT / 4 / prod(n or 1 for n in known(shape)),
    )

    def build(span: Tensor) -> list[Tensor]:
        conditioned = parts.on(Span.of(span)).chain_and_log_densities(fit.value)
        valid = pt.all([pt.all(rule.holds) for rule in conditioned.chain.rules])
        return [valid, *conditioned.kernel_inputs()]

    panel = fit.graph.compile("any span", build, (pt.TensorType("float64", (3,)),))
    own: Any = finder(fit, with_data=True) if stated is None else None

    def stated_at(number: int) -> Span:
        bounds = fit.graph.compile("stated span", lambda: [pt.stack(cast(Span, stated)[:2])])
        first, spacing = bounds(number)[0]
        return Span(first, spacing, dynamics.size)

    def measure(number: int) -> GridError:
        def logp(span: Span) -> float:
            valid, *arguments = panel(number, np.array(span, float))
            if not valid:
                return np.nan
            return run(log_likelihood, chain.structure, *arguments, np.empty(0)).logp.sum()

        span = own(number) if own else stated_at(number)
        limits = (most / dynamics.regimes, tolerance)
        of_resolution, fine, resolved = _followed(logp, span, _finer, *limits)
        of_range, enough, covered = _followed(logp, fine, _wider, *limits)
        if enough != fine:  # a spacing that suits the narrow range may not suit the wide one
            remaining, finest, settled = _followed(logp, enough, _finer, *limits)
            if settled:
                of_resolution, enough = logp(span) - logp(fine) + remaining, finest
        # Small steps do not find a second mode of the state that lies far from the first.
        near = _spaced(enough, span.spacing)
        more = int(min(3 * near.size, (most / dynamics.regimes - near.size) / 2))
        far = Span(near.first - more * near.spacing, near.spacing, near.size + 2 * more)
        if more > 0 and (missed := logp(far) - logp(near)) > tolerance / 2:
            of_range, enough = of_range - missed, _spaced(far, enough.spacing)
        return GridError(of_range, of_resolution, resolved and covered, enough)

    return [measure(number) for number in numbers]


def _enough_for_all(errors: list[GridError]) -> tuple[float, float, int]:
    """Return the arguments of a `Grid`, rounded outwards."""
    span = merged([error.enough for error in errors])
    unit = 10.0 ** np.floor(np.log10(span.spacing))
    lower = np.floor((span.first - span.spacing / 2) / unit + 1e-6) * unit
    upper = np.ceil((span.last + span.spacing / 2) / unit - 1e-6) * unit
    return (
        float(f"{lower:.10g}"),
        float(f"{upper:.10g}"),
        int(np.ceil((upper - lower) / span.spacing)),
    )


def grid_error(fit: Fit, numbers: np.ndarray, tolerance: float) -> Approximation:
    """Measure the error against a grid so fine and wide that a larger makes no difference."""
    each, checked = _errors_by_draw(fit, numbers, tolerance), Axes.of("checked_draw", numbers)
    of_range, of_resolution, converged = np.array(
        [(e.of_range, e.of_resolution, e.converged) for e in each]
    ).T
    found: dict[str, Any] = {
        name: fit.labelled(values, checked, name, per_draw=False)
        for name, values in (("range_error", of_range), ("resolution_error", of_resolution))
    }
    advice = (
        f"The log-likelihood of {fit.name!r} is off by up to {np.abs(of_range).max():.2g} for the "
        f"grid's range and {np.abs(of_resolution).max():.2g} for its spacing. "
    )
    remedy = "the default grid"
    if cast(Gridded, fit.parts.dynamics).link == "identity":
        grid = _enough_for_all(each)
        found |= dict(
            zip(("suggested_lower", "suggested_upper", "suggested_size"), grid, strict=True)
        )
        remedy = f"grid=pmhmm.Grid{grid}"
    errors = of_range + of_resolution
    advice += "Keep it." if np.abs(errors).max() <= tolerance else f"Refit with {remedy}."
    if not converged.all():
        advice += (
            " The largest grid that could be tried had not converged, so the error may be larger."
            " Moves that are narrower than a cell need rule='cell'."
        )
    return Approximation(errors, bool(converged.all()), advice, found)
