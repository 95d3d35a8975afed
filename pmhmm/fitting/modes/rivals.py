"""Weighing the posterior's modes against each other, and starting chains within one."""

from typing import NamedTuple

import numpy as np
import scipy

from pmhmm.fitting.modes.guide import Decoding, Guide
from pmhmm.fitting.modes.search import SAME_HEIGHT
from pmhmm.fitting.modes.surface import Peak, Surface

_OUT_OF_REACH = 20.0  # in log density; no plausible gain in width makes up for as much
_MOST_WEIGHED, _MOST_PARAMETERS = 8, 1500
_WIDEST = 5.0  # the sd allowed along a direction in which a peak is flat


class Mode(NamedTuple):
    """A peak with its Laplace approximation."""

    peak: Peak
    log_mass: float
    root: np.ndarray | None  # of the covariance, unless there are too many parameters


def laplace(surface: Surface, peak: Peak) -> Mode:
    """Approximate a peak by a normal distribution."""
    if len(peak.x) > _MOST_PARAMETERS:
        return Mode(peak, peak.height, None)
    curvature = surface.curvature(peak.x)
    # A bounded parameter has no unit. Any other is measured in its own conditional sd, if larger.
    widths = np.maximum(np.abs(curvature.diagonal()), 1e-300) ** -0.5
    units = np.where(surface.layout.is_transformed, 1, widths.clip(1, 1e12))
    values, vectors = np.linalg.eigh(curvature * np.outer(units, units))
    sds = np.maximum(values, _WIDEST**-2) ** -0.5
    return Mode(peak, peak.height + np.log(sds * units).sum(), units[:, None] * vectors * sds)


def _is_renumbering(one: Decoding, other: Decoding) -> bool:
    """Whether each state holds the same rows as one of the other's, and fits them as well."""
    distances = scipy.spatial.distance.cdist(one.smoothed, other.smoothed, "cityblock")
    mine, theirs = scipy.optimize.linear_sum_assignment(distances)
    sizes = one.smoothed.sum(axis=1)[mine] + other.smoothed.sum(axis=1)[theirs]
    is_alike = (distances[mine, theirs] < 0.1 * sizes + 0.5).all()
    return bool(is_alike and np.abs(one.fit - other.fit).mean() < 0.1)


def is_among(own: list[Decoding], decodings: list[list[Decoding]]) -> bool:
    """Whether a point's states renumber those of any of the others."""
    return any(all(map(_is_renumbering, own, seen)) for seen in decodings)


def distinct_modes(surface: Surface, guide: Guide, peaks: list[Peak]) -> list[Mode]:
    """Return the peaks that could matter, the heaviest first, and none that renumbers another."""
    modes: list[Mode] = []
    decodings: list[list[Decoding]] = []
    for peak in peaks:
        if peak.height < peaks[0].height - _OUT_OF_REACH or len(modes) == _MOST_WEIGHED:
            break
        own = guide.decoded(peak.x)
        if own and is_among(own, decodings):
            continue
        peak = surface.climb(peak.x)  # a rough climb may have stopped on the way to another
        own = guide.decoded(peak.x)
        if own:
            is_known = is_among(own, decodings)
        else:
            is_known = any(_is_within(surface, peak, mode.peak) for mode in modes)
        if not is_known:
            modes.append(laplace(surface, peak))
            decodings.append(own)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _is_within(surface: Surface, peak: Peak, higher: Peak) -> bool:
    """With no states to compare, take it as the same if no valley or height sets it apart."""
    between = min(surface.at(peak.x + s * (higher.x - peak.x))[0] for s in (0.25, 0.5, 0.75))
    return between > peak.height - 0.5 or higher.height - peak.height < SAME_HEIGHT / 10


def shares(modes: list[Mode]) -> np.ndarray:
    """Return each mode's share of the posterior."""
    return scipy.special.softmax([mode.log_mass for mode in modes])


def dispersed(surface: Surface, mode: Mode, seed: int) -> np.ndarray:
    """Draw a point that is more spread out than the mode, and from which a climb leads back."""
    (height, centre), rng = mode.peak, np.random.default_rng(seed)
    for spread in (1.5, 1.2, 1.0, 0.7, 0.4, 0.1, 0.01):
        noise = spread * rng.normal(size=len(centre))
        x = centre + (0.1 * noise if mode.root is None else mode.root @ noise)
        is_near = surface.at(x)[0] > height - 3 * len(x) - 10
        if is_near and surface.climb(x, 200, 1e-7).height > height - 1:
            return x
    return centre.copy()
