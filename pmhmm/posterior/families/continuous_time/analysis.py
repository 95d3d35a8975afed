"""Results for a `ContinuousTimeHMM`, which are in time and not in rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.continuous_time import histories
from pmhmm.distributions.continuous_time.dynamics import JumpParts
from pmhmm.inputs.trial_values import current_value
from pmhmm.kernels.recursions.filtering import OTHERS
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.families.base.analysis import Analysis, Prevalence
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws, mixed_over_states
from pmhmm.posterior.families.base.row_means import RowMeans, mixed_means
from pmhmm.posterior.families.continuous_time.future import TimedFuture
from pmhmm.posterior.families.continuous_time.prevalence import prevalence, rates_of


class JumpLongRun(LongRun):
    """Its step is one unit of time."""

    is_in_time = True

    def _one_step(self, fit: Fit) -> Parts:
        parts = cast(JumpParts, fit.parts)
        own = {"gaps": pt.constant(np.ones(1)), "into": parts.dynamics.generator(parts.parameters)}
        return replace(parts, parameters=parts.parameters | own, lags=0)

    @property
    def unit(self) -> str:
        return str(self.fit.labels.unit or "the unit of times")

    @cached_property
    def _rates(self) -> Callable[[int], np.ndarray]:
        return rates_of(self.fit)

    def rates(self, number: int) -> np.ndarray:
        self.table(number)  # which checks the parameters
        rates = self._rates(number)
        return self.cases(rates.reshape(*rates.shape[:-2], -1)).reshape(-1, self.count, self.count)

    def flows(self, number: int) -> np.ndarray:
        return self.settled(number).occupancy.T[..., None] * self.rates(number)

    def stay_probabilities(self, number: int, longest: int) -> np.ndarray:
        leaving = self.rates(number).sum(axis=-1, keepdims=True)
        return np.exp(-leaving * np.arange(longest)) * -np.expm1(-leaving)


class JumpAnalysis(Analysis):
    """A row with an exact time of entry is evidence of that time too."""

    future_class, long_run_class = TimedFuture, JumpLongRun

    def __init__(self, fit: Fit, task: str, for_data: bool) -> None:
        super().__init__(fit, task, for_data)
        if for_data and fit.value_if_any is not None and (fit.is_new or fit.graph.has_data):
            self._check_new_histories()

    def _check_new_histories(self) -> None:
        fit, parts = self.fit, cast(JumpParts, self.fit.parts)
        value, numbers = fit.value, parts.parameters["times"]
        times = histories.Times(numbers, current_value(numbers), fit.labels.unit)
        histories.check_order(parts, times, fit.row_names)
        states = self.states.axis.labels(self.states.axis.dims[0]).tolist()
        histories.check_histories(fit.name, parts, value, times, fit.row_names, states)

    @cached_property
    def _is_exact(self) -> np.ndarray:
        flags = self.fit.parts.parameters.get("exact", pt.constant(np.False_))
        return np.broadcast_to(current_value(flags), self.fit.axes.shape)

    def _excluded(self) -> np.ndarray:
        """A visit would not take place in an absorbing state whose entries are all timed."""
        fit = self.fit
        is_seen = current_value(fit.parts.masks.has_evidence(fit.value)) & ~self._is_exact
        is_in = fit.likelihood(0).smoothed.reshape(-1, *fit.axes.shape) > 0.5
        can_leave = rates_of(fit)(0).reshape(-1, fit.states, fit.states).any(axis=(0, 2))
        is_timed = ~can_leave & is_in[:, self._is_exact].any(axis=1)
        return np.multiply.outer(is_timed, is_seen) & ~is_in

    def row_means(self, kind: str, categories: int) -> RowMeans:
        means = mixed_means(self.fit, kind, self._means_or_shares(categories), self._excluded())
        is_timed = self._is_exact.reshape(-1, 1) & (kind != "smoothed")
        return lambda number: np.where(is_timed, np.nan, means(number))

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        fit, rows = self.fit, np.flatnonzero(self._is_exact)
        if not len(rows):
            return super().row_laws(given, with_tails)
        laws = mixed_over_states(fit, given, with_tails, self._excluded())
        visits = fit.graph.compile("visits", lambda: [*fit.parts.chain().panel(fit.axes.shape)[:2]])

        def log_moves(chain: Sequence[np.ndarray], into: np.ndarray) -> np.ndarray:
            table, which = chain
            with np.errstate(divide="ignore"):
                return np.log(table[which[into]]).reshape(-1, fit.states, fit.states)

        def evaluate(number: int) -> RowLaw:
            law, inputs, messages = (
                laws(number),
                fit.kernel_inputs(number),
                fit.messages(number, True),
            )
            logs, after = inputs.log_emission.T, (rows + 1) % fit.is_last.size
            before = (messages.predicted + logs)[rows - 1, :, None]
            later = logsumexp(log_moves(inputs[1:3], after) + messages.ahead[after, None], axis=2)
            later = np.where(fit.is_last[rows, None] | (given != OTHERS), 0.0, later)[:, None]
            entered = before + log_moves(inputs[1:3], rows) + logs[rows, None] + later
            unseen = before + log_moves(visits(number), rows) + later
            law.density[rows] = logsumexp(entered, axis=(1, 2)) - logsumexp(unseen, axis=(1, 2))
            for tail in law[1:] if with_tails else ():
                tail[:, self._is_exact] = np.nan
            return law

        return evaluate

    def prevalence(self, points: int) -> Prevalence:
        return prevalence(self.fit, points)
