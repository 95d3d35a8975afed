"""The search for a log density's highest peak, which an HMM hides among many lower ones."""

import itertools
from collections.abc import Callable

import numpy as np

from pmhmm.fitting.modes.guide import Guide
from pmhmm.fitting.modes.surface import Peak, Surface

SAME_HEIGHT = 0.01
_ROUGHLY = 1e-9  # the precision of a climb that is only to be compared with others
_MOST_ROUNDS, _MOST_SWAPS = 12, 30


def no_finite_start() -> ValueError:
    """Return the error for a search that could not begin."""
    return ValueError(
        "the logp or its gradient is not finite at any start. Look for a warning from when the "
        "model was built, or run `model.debug()`."
    )


class Search:
    """Climbs from random guesses at the states, and then repairs the best by splits and merges.

    A peak that `is_degenerate`, as when a state has collapsed onto a point, ranks below all others.
    """

    def __init__(
        self,
        surface: Surface,
        guide: Guide,
        rng: np.random.Generator,
        is_degenerate: Callable[[Peak], bool],
    ) -> None:
        self.surface, self.guide, self.rng, self._is_degenerate = surface, guide, rng, is_degenerate
        self.peaks: list[Peak] = []  # the highest first
        self.degenerate: list[Peak] = []

    def climb_from(self, x: np.ndarray) -> bool:
        """Add the peak above a point, and say whether it is the highest so far."""
        peak = self.surface.climb(x, 600, _ROUGHLY)
        if peak.height == -np.inf:
            return False
        is_best = not self.peaks or peak.height > self.peaks[0].height + SAME_HEIGHT
        if is_best:  # what runs off to no peak at all shows only on a longer climb
            peak = self.surface.climb(peak.x)
        found = self.degenerate if self._is_degenerate(peak) else self.peaks
        found.append(peak)
        found.sort(key=lambda each: -each.height)
        return is_best and found is self.peaks

    def from_guesses(self, count: int) -> None:
        """Begin at the initial point, at jittered ones, and at emissions fitted to guesses."""
        origin, variables, guesses = self.surface.layout.origin, self.guide.variables, 0
        for number in range(count):
            x = origin + (number > 0) * self.rng.uniform(-1, 1, len(origin))
            if variables and number % 4:
                weights = [each.allocator.at_random(guesses, self.rng) for each in variables]
                x, guesses = self.guide.fitted(weights, x if number % 4 == 3 else None), guesses + 1
            self.climb_from(x)

    def _try(self, place: int, weights: np.ndarray, others: list[np.ndarray]) -> bool:
        return self.climb_from(self.guide.fitted([*others[:place], weights, *others[place + 1 :]]))

    def _smoothed(self) -> list[np.ndarray]:
        return [each.smoothed for each in self.guide.decoded(self.peaks[0].x)]

    def split_and_merge(self, tries: int) -> None:
        """Move one state at a time to where it is needed more, for as long as that gains."""
        for place, variable in enumerate(self.guide.variables):
            for _ in range(_MOST_ROUNDS):
                others = self._smoothed()
                moves = variable.allocator.moves(*variable.decoded(self.peaks[0].x), tries)
                if not any(self._try(place, move, others) for move in moves):
                    break

    def renumber(self) -> None:
        """Where priors tell the states apart, give the best peak the numbering that suits them."""
        for place, variable in enumerate(self.guide.variables):
            others, before = self._smoothed(), list(self.peaks)
            self._try(place, others[place][::-1], others)
            new = [peak for peak in self.peaks if not any(peak is old for old in before)]
            if new and abs(new[0].height - before[0].height) < SAME_HEIGHT:
                continue
            states = range(variable.allocator.states)
            pairs = sorted(itertools.combinations(states, 2), key=lambda pair: pair[1] - pair[0])
            idle = 0
            for i, j in itertools.islice(itertools.cycle(pairs), _MOST_SWAPS):
                others, order = self._smoothed(), np.array(states)
                order[[i, j]] = j, i
                idle = 0 if self._try(place, others[place][order], others) else idle + 1
                if idle == len(pairs):
                    break

    def in_order(self, peak: Peak) -> Peak:
        """Return the same peak with its states in the order of their means, if there is one."""
        pairs = zip(self.guide.variables, self.guide.decoded(peak.x), strict=True)
        levels = [(each.allocator.levels(own.smoothed), own.smoothed) for each, own in pairs]
        if all((np.diff(own) >= 0).all() for own, _ in levels):
            return peak
        found = self.surface.climb(self.guide.fitted([w[np.argsort(own)] for own, w in levels]))
        return found if found.height > peak.height - SAME_HEIGHT / 10 else peak

    def run(self, effort: int = 1) -> None:
        """Search for about as long as the number of states calls for, times `effort`."""
        states = max((each.allocator.states for each in self.guide.variables), default=0)
        self.from_guesses(effort * (6 + 2 * states))
        if self.peaks:
            self.split_and_merge(effort * (2 + states))
            self.renumber()
            self.peaks[0] = self.in_order(self.peaks[0])
