"""Climbs that end at no peak, because the density rises without limit as a scale shrinks.

In a centred hierarchy the region shrinks as fast, so this funnel holds a finite share of the
posterior, and often most of it. Where a state collapses onto a repeated value, it does not.
"""

import numpy as np

from pmhmm.fitting.modes.rivals import Mode, laplace
from pmhmm.fitting.modes.surface import Peak, Surface

# How far a transformed value has gone, as when a scale falls by a factor of e^5 or e^15.
_FAR, _TOO_FAR = 5.0, 15.0
_DEPTHS = range(1, 8)


def _travelled(surface: Surface, peak: Peak) -> np.ndarray:
    return np.abs(peak.x - surface.layout.origin) * surface.layout.is_transformed


def runs_away(surface: Surface, peak: Peak) -> bool:
    """Whether a climb has gone absurdly far, or far and stalled on a slope."""
    if not _FAR < (distance := _travelled(surface, peak).max()) < _TOO_FAR:
        return bool(distance > _FAR)
    further = surface.climb(peak.x)
    slopes = surface.at(further.x)[1] * surface.layout.is_transformed
    return bool(_travelled(surface, further).max() > _TOO_FAR or np.abs(slopes).max() > 0.5)


def _holding(surface: Surface, is_held: np.ndarray, values: np.ndarray) -> Surface:
    """Fix some elements. A standard normal stands in for each, so that there is a peak."""

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = surface.at(np.where(is_held, values, x))
        return height - (is_held * (x - values) ** 2).sum() / 2, np.where(
            is_held, values - x, gradient
        )

    return Surface(surface.layout, evaluate)


def heaviest_slice(surface: Surface, peak: Peak) -> tuple[Mode, bool]:
    """Go down a funnel while its slices gain in mass. Say too whether they ever stop gaining."""
    origin, travelled, best = surface.layout.origin, _travelled(surface, peak), None
    is_held = travelled > max(_FAR, travelled.max() / 3)
    for depth in _DEPTHS:
        values = origin + depth * np.sign(peak.x - origin)
        held = _holding(surface, is_held, values)
        mode = laplace(held, held.climb(np.where(is_held, values, peak.x), 500, 1e-10))
        if best is not None and (mode.root is None or mode.log_mass < best.log_mass + 0.3):
            return best, True
        best = mode
    return mode, False
