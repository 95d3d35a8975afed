"""Maximum likelihood, with standard errors from the observed information."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import scipy

from pmhmm.fitting.directions import on_the_circle
from pmhmm.fitting.estimates import Estimates
from pmhmm.fitting.modes.guide import Guide
from pmhmm.fitting.modes.search import Search, no_finite_start
from pmhmm.fitting.modes.surface import Peak, Point, Surface, interpreted, layout_of
from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import current_value
from pmhmm.posterior.binding.arguments import Source, in_context, user_call
from pmhmm.posterior.binding.lookup import chains_of
from pmhmm.posterior.families.selection import analyse

_PROBE = 5.0  # the longest step by which a direction is tested for flatness


def _collapsed(surface: Surface, guide: Guide, x: np.ndarray) -> list[str]:
    """Name the states whose density towers over the others', on a few rows or without limit."""
    found, still_rises = [], np.abs(surface.at(x)[1]).max() > 0.5
    for variable in (each for each in guide.variables if each.has_densities):
        decoding, present = variable.decoded(x), variable.allocator.present
        weights = decoding.smoothed * present
        counts, logs = weights.sum(axis=1), np.where(weights > 0, decoding.log_density, 0)
        means = (weights * logs).sum(axis=1) / (counts + 1e-300)
        excess = means - means[counts > 0.5].min()
        is_collapsed = (counts > 0.5) & (
            ((excess > 3) & (counts < 3.5)) | (excess > 8) & still_rises
        )
        found += [f"state {k} of {variable.name!r}" for k in np.flatnonzero(is_collapsed)]
    return found


def _repeats_a_state(guide: Guide, x: np.ndarray) -> bool:
    """Whether a state is empty or the same as another, so that the model is one with fewer."""
    nearby = guide.decoded(x + np.linspace(0.01, 0.1, len(x)))
    for here, there in zip(guide.decoded(x), nearby, strict=True):
        apart, apart_nearby = (
            scipy.spatial.distance.pdist(np.maximum(each.log_density, -1e3), "chebyshev")
            for each in (here, there)
        )
        # States that stay the same nearby are so by the model's design.
        if here.smoothed.sum(axis=1).min() < 0.5 or (apart[apart_nearby > 0] < 1e-2).any():
            return True
    return False


def _best(search: Search) -> Peak:
    """Set collapsed states aside, unless the only other way is to do without one."""
    if not (search.peaks or search.degenerate):
        raise no_finite_start()
    if not search.peaks or (
        search.degenerate
        and search.degenerate[0].height > search.peaks[0].height
        and _repeats_a_state(search.guide, search.peaks[0].x)
    ):
        return search.degenerate[0]
    return _polished(search.surface, search.peaks[0])


def _directions(surface: Surface, peak: Peak) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the covariance, and the directions that it leaves out as flat.

    Towards a bound the likelihood levels off, so one way it does not fall as its curvature says.
    """
    curvature = surface.curvature(peak.x)
    units = 1 / np.sqrt(np.maximum(curvature.diagonal(), 1))  # or else small eigenvalues are lost
    values, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    vectors, is_flat = units[:, None] * vectors, values <= 1e-14
    for n in np.flatnonzero(~is_flat & (values < 1e-2)):
        step = min(values[n] ** -0.5, _PROBE)
        highest = max(surface.at(peak.x + side * step * vectors[:, n])[0] for side in (-1, 1))
        is_flat[n] = peak.height - highest < 0.02 * values[n] * step**2
    return vectors[:, ~is_flat] / np.sqrt(values[~is_flat]), np.linalg.qr(vectors[:, is_flat])[0]


def _polished(surface: Surface, peak: Peak) -> Peak:
    """Newton's steps finish what L-BFGS leaves when parameters differ much in scale."""
    for _ in range(4):
        root, _ = _directions(surface, peak)
        x = peak.x + root @ (root.T @ surface.at(peak.x)[1])
        if not (height := surface.at(x)[0]) > peak.height + 1e-10:
            break
        peak = surface.climb(x) if height > peak.height + 1e-3 else Peak(height, x)
    return peak


def _free_parameters(surface: Surface, x: np.ndarray, rng: np.random.Generator) -> int:
    """Count the directions in which the likelihood can change at all, away from any bound."""
    layout = surface.layout
    inside = np.where(layout.is_transformed, x.clip(layout.origin - 4, layout.origin + 4), x)
    points = inside + 0.1 * rng.normal(size=(2 * len(x) + 5, len(x)))
    gradients = np.array([surface.at(point)[1] for point in points])
    if not gradients.any():
        return len(x)
    for axis in (0, 1):  # so that no unit of measurement looks like a zero
        gradients /= np.linalg.norm(gradients, axis=axis, keepdims=True) + 1e-300
    return int((np.linalg.svd(gradients, compute_uv=False) > 1e-10).sum())


def _slopes(natural: Callable[[np.ndarray], Point], x: np.ndarray) -> Point:
    """Return each variable's derivatives by the unconstrained vector, along a last axis."""
    steps = np.diag(1e-5 * np.maximum(np.abs(x), 1))
    ends = [(natural(x + step), natural(x - step), 2 * step.max()) for step in steps]
    return {
        name: np.stack([(1.0 * up[name] - down[name]) / width for up, down, width in ends], axis=-1)
        for name in ends[0][0]
    }


def _observations(model: pm.Model, values: Point) -> int:
    count = 0
    for rv in dict.fromkeys(model.observed_RVs):
        if chains_of(rv):
            count += analyse("log_likelihood", values, Source(model, rv.name)).fit.has_term.sum()
        else:
            shape = current_value(model.rvs_to_values[rv]).shape
            count += int(np.prod(shape[: len(shape) - getattr(rv.owner.op, "ndim_supp", 0)]))
    return int(count) or np.nan  # type: ignore[return-value]


def _warn_of_problems(estimates: Estimates, search: Search) -> None:
    if estimates.collapsed:
        warn(
            f"{' and '.join(estimates.collapsed).capitalize()} collapsed onto a point, where the "
            "likelihood has no maximum, so these estimates mean nothing. Use fewer states, bound "
            "the scale from below, or give rounded data as `censored`."
        )
    elif search.degenerate and search.degenerate[0].height > estimates.loglik:
        warn(
            "The likelihood is higher where a state has collapsed onto a point. Those solutions "
            "were set aside, and this is the highest maximum without one."
        )
    flagged = estimates.summary().query("on_boundary").index
    if len(flagged) and not estimates.collapsed:
        names = ", ".join(flagged[:8]) + " and others" * (len(flagged) > 8)
        warn(
            f"These estimates are on a boundary, or the data do not determine them: {names}. They "
            "have no standard error, and the others' are conditional on them."
        )


def maximum_likelihood(*, model: pm.Model | None = None, random_seed: Any = None) -> Estimates:
    """Maximise the likelihood from many starts, and return the estimates with standard errors.

    The priors' densities are ignored, and their supports are kept. Potentials count as a part of
    the likelihood. It warns of an estimate on a boundary, and of a state collapsed onto a point.

    Parameters
    ----------
    model : pm.Model, optional
        The default is the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    Estimates
        A dict of values, which every function on a result takes. It also has `loglik`, `aic`,
        `bic`, `standard_errors`, ``summary()`` and ``draws(n)``.
    """
    with user_call("maximum_likelihood"):
        model, rng = on_the_circle(in_context(model)), np.random.default_rng(random_seed)
        if discrete := [value.name for value in model.discrete_value_vars]:
            raise ValueError(f"{discrete} are discrete. Fix them by `pm.do`, or sum them out.")
        if not (terms := list(dict.fromkeys(model.observed_RVs + model.potentials))):
            raise ValueError("the model has no observed variable, and so no likelihood.")
        layout = layout_of(model, rng)
        surface = Surface.of(layout, layout.with_gradient(model.logp(terms, jacobian=False)))
        guide = Guide(layout)
        search = Search(surface, guide, rng, lambda peak: bool(_collapsed(surface, guide, peak.x)))
        search.run(effort=2)
        peak = _best(search)

        natural = layout.natural([*model.free_RVs, *model.deterministics])
        root, flat = _directions(surface, peak)
        estimates = Estimates(model, natural, peak.x, root)
        estimates.loglik, estimates.collapsed = peak.height, _collapsed(surface, guide, peak.x)
        estimates.parameters = _free_parameters(surface, peak.x, rng)
        with interpreted():
            estimates.observations = _observations(model, estimates)
        estimates.standard_errors, estimates.on_boundary = {}, {}
        for name, slopes in _slopes(natural, peak.x).items():
            total, along_flat = (np.linalg.norm(x, axis=-1) for x in (slopes, slopes @ flat))
            is_saturated = (total == 0) & (model[name] in model.free_RVs) & (flat.size > 0)
            flagged = estimates.on_boundary[name] = np.asarray(
                (along_flat > 0.1 * total) | is_saturated
            )
            errors = np.linalg.norm(slopes @ root, axis=-1)
            estimates.standard_errors[name] = np.where(flagged, np.nan, errors)
    _warn_of_problems(estimates, search)
    return estimates
