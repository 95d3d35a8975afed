"""From a posterior to the modes that matter, the heaviest first."""

from functools import partial

import numpy as np

from pmhmm.fitting.modes import funnels, rivals
from pmhmm.fitting.modes.guide import Decoding, Guide
from pmhmm.fitting.modes.search import Search, no_finite_start
from pmhmm.fitting.modes.surface import Surface
from pmhmm.inputs.errors import warn

_MOST_FUNNELS = 4


def _funnels(search: Search, modes: list[rivals.Mode]) -> tuple[list[rivals.Mode], bool]:
    """Weigh those whose states are not a known mode's, and say whether any is a collapse."""
    guide, found, collapses = search.guide, [], False
    seen = [guide.decoded(mode.peak.x) for mode in modes]
    tried: list[list[Decoding]] = []
    for peak in search.degenerate:
        if len(tried) == _MOST_FUNNELS or rivals.is_among(own := guide.decoded(peak.x), tried):
            continue
        tried.append(own)
        mode, is_finite = funnels.heaviest_slice(search.surface, peak)
        collapses |= not is_finite
        if (is_finite or not seen) and not rivals.is_among(own := guide.decoded(mode.peak.x), seen):
            seen.append(own)
            found.append(mode)
    return found, collapses


def weighed_modes(surface: Surface, rng: np.random.Generator) -> list[rivals.Mode]:
    """Search, and warn if the posterior is unbounded somewhere."""
    search = Search(surface, Guide(surface.layout), rng, partial(funnels.runs_away, surface))
    search.run()
    if not (search.peaks or search.degenerate):
        raise no_finite_start()
    modes = rivals.distinct_modes(surface, search.guide, search.peaks)
    if modes and (ordered := search.in_order(modes[0].peak)) is not modes[0].peak:
        modes[0] = rivals.laplace(surface, ordered)
    others, collapses = _funnels(search, modes)
    if collapses:
        warn(
            "The posterior density has no bound where a state has collapsed onto a point, as on a "
            "repeated value, and a chain may fall in there. Use a prior that keeps each scale away "
            "from 0, such as `pm.LogNormal`, or give rounded data as `censored`."
        )
    return sorted(modes + others, key=lambda mode: -mode.log_mass)
