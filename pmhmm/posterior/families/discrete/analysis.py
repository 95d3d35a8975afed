"""Results for HMMs of any order, HSMMs and observed chains."""

import numpy as np

from pmhmm.distributions.discrete.higher_order import HigherOrder
from pmhmm.distributions.discrete.markov import Markov
from pmhmm.distributions.discrete.remembering import Remembering
from pmhmm.distributions.discrete.semi_markov import SemiMarkov
from pmhmm.inputs.trial_values import current_value, known_shape
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.analysis import Analysis, Approximation
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.discrete.dwell_sizes import sizes_error


class DiscreteStates(States):
    """An observed chain may be conditional on its first values."""

    def start_monitoring(self, end: SeriesEnd) -> np.ndarray:
        fit, given = self.fit, self.fit.parts.parameters.get("conditional")
        shortest = np.diff([*fit.starts, fit.axes.shape[-1]]).min()
        if given is not None and shortest < current_value(given):
            raise ValueError("each series needs its first `conditional` values to start from.")
        return super().start_monitoring(end)


class DiscreteLongRun(LongRun):
    """In a chain of higher order, a stay begins in whichever cell the past puts it."""

    def entries(self, number: int, leaving: np.ndarray) -> np.ndarray:
        if not isinstance(self.fit.parts.dynamics, HigherOrder):
            return super().entries(number, leaving)
        cells = self.by_target @ (self.settled(number).occupancy[self.edges.source] * leaving)
        return cells / (self.by_state @ cells)[self.named]


class DiscreteAnalysis(Analysis):
    """Only an HSMM approximates anything."""

    states_class, long_run_class = DiscreteStates, DiscreteLongRun

    @property
    def has_geometric_stays(self) -> bool:
        parts = self.fit.parts
        return isinstance(parts.dynamics, Markov | Remembering) and set(
            known_shape(parts.parameters["P"])[:-2]
        ) <= {1}

    def approximation(self, numbers: np.ndarray, tolerance: float) -> Approximation:
        if isinstance(dynamics := self.fit.parts.dynamics, SemiMarkov):
            return sizes_error(self.states, dynamics, numbers, tolerance)
        return super().approximation(numbers, tolerance)
