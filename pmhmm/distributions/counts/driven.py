"""Models with no hidden state: the next count has a law given a summary of those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor import config

from pmhmm.distributions.counts.stepping import Summary, by_series, stepped, unstacked
from pmhmm.distributions.counts.tally import Tally, tally
from pmhmm.distributions.emission import Emission
from pmhmm.distributions.markov import at_starts
from pmhmm.distributions.parts import Parameters, Parts
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.dense import Dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import Rule, obeying
from pmhmm.ops.layout import Tensor, broadcast, expanded, lengths, rolled
from pmhmm.ops.recurrence import Recurrence


def by_number(parameters: Parameters, *with_lags: str) -> dict[str, Argument]:
    """Say that each broadcasts to (..., T), except that those named have a last axis too."""
    shapes = {name: lengths(value) for name, value in parameters.items()}
    return {
        name: Argument(name, shape[:-1], shape[-1:], "row")
        if name in with_lags
        else Argument(name, shape)
        for name, shape in shapes.items()
    }


@dataclass(frozen=True)
class Driven:
    """A chain of one state. Unless it is `Windowed`, its summary moves linearly with the count."""

    states = cells = 1
    labelled = None
    #: Whether `linear`, at a gap, gives the summary under which that count is summed out.
    sums_gaps = False

    def arguments(self, parameters: Parameters) -> dict[str, Argument]:
        return by_number(parameters)

    def rules(self, parameters: Parameters) -> list[Rule]:
        """Return the conditions on the parameters."""
        raise NotImplementedError

    def chain(self, parameters: Parameters, starts: Tensor) -> Chain:
        sure = pt.constant(np.ones((1, 1)))
        return Chain(Dense(1), sure[0], sure, starts, self.rules(parameters))

    def long_run(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        return pt.constant(np.ones(1)), pt.constant(np.full(1, np.inf))

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        """Return the n parts of the summary before a first row, and any conditions on them."""
        raise NotImplementedError

    def linear(self, parameters: Parameters, x: Tensor, gaps: Any) -> list[tuple[Any, Any]]:
        """Return for each part of the summary what it is multiplied by, and what is then added."""
        raise NotImplementedError

    def emission(self, parameters: Parameters, summary: Summary) -> Emission:
        """Return each row's law, given the summary before it."""
        raise NotImplementedError

    def draw(self, now: Parameters, summary: Summary) -> Tensor:
        """Return a random count. See `stepping.stepped`."""
        raise NotImplementedError

    def typical(self, parameters: Parameters) -> Tensor:
        """Return counts that can follow each other."""
        return pt.constant(np.int64(1))

    def reach(self, parameters: Parameters) -> Tensor:
        """Return how many later counts' laws a count has a part in."""
        return pt.constant(np.int64(1))

    def advance(self, now: Parameters, summary: Summary, x: Tensor) -> Summary:
        """Return the summary after one more count."""
        pairs = zip(self.linear(now, x, np.False_), summary, strict=True)
        return [slope * each + added for (slope, added), each in pairs]

    @property
    def memory(self) -> int | None:
        """How many counts, if all are seen, decide the summary; None if there is no end to them."""
        return 1 if self.sums_gaps else None

    def recalled(self, parameters: Parameters, past: Summary) -> Summary:
        """Return the summary after those `memory` counts, newest first."""
        unused = dict.fromkeys(parameters, np.float64(0))  # so that this folds to constants
        return [pt.as_tensor(added) for _, added in self.linear(unused, past[0], np.False_)]

    def summaries(
        self, parameters: Parameters, x: Tensor, gaps: Tensor, first: Summary, age: Tensor
    ) -> Summary:
        """Return the summary after each row, given that before its series and its place there."""
        if self.sums_gaps and isinstance(gaps, pt.TensorConstant) and not gaps.data.any():
            return self.recalled(parameters, [x])
        found = []
        for (slope, added), start in zip(self.linear(parameters, x, gaps), first, strict=True):
            shock = pt.switch(age > 0, added, slope * start + added)
            shape = broadcast(lengths(x), lengths(shock))
            flat = (expanded(v, shape).ravel() for v in (shock, pt.switch(age > 0, slope, 0.0)))
            found.append(Recurrence()(*flat).reshape(shape))
        return found


@dataclass(frozen=True)
class Windowed(Driven):
    """Its summary is the last `order` counts, newest first, with -1 for one that is not known."""

    order: int

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        return [-1] * self.order, []

    def reach(self, parameters: Parameters) -> Tensor:
        return pt.constant(np.int64(self.order))

    def advance(self, now: Parameters, summary: Summary, x: Tensor) -> Summary:
        return [x, *summary[:-1]]

    @property
    def memory(self) -> int:
        return self.order

    def recalled(self, parameters: Parameters, past: Summary) -> Summary:
        return past

    def summaries(
        self, parameters: Parameters, x: Tensor, gaps: Tensor, first: Summary, age: Tensor
    ) -> Summary:
        found = [pt.switch(gaps, -1, x)]
        for start in first[:-1]:
            found.append(pt.switch(age > 0, rolled(found[-1], -1, 1), start))
        return found


@dataclass(frozen=True)
class DrivenParts(Parts):
    """Its emission is made by `after` or `ahead`. Between calls, summaries are (..., S, n)."""

    dynamics: Driven
    has_labels = False

    @cached_property
    def _start(self) -> tuple[Summary, list[Rule]]:
        starts, arguments = first_rows(self.series), self.dynamics.arguments(self.parameters)
        firsts = {
            name: at_starts(self.parameters[name], len(argument.core), starts)
            for name, argument in arguments.items()
        }
        summary, rules = self.dynamics.start(firsts)
        return [pt.cast(each, "float64") for each in summary], rules

    def _split(self, summaries: Tensor) -> Summary:
        return unstacked(summaries, len(self._start[0]))

    def chain(self, steps: Any = None) -> Chain:
        chain = super().chain(steps)
        return replace(chain, rules=[*chain.rules, *self._start[1]])

    def _summaries(self, x: Tensor, gaps: Tensor, first: Summary) -> tuple[Summary, Summary]:
        """Return those before and after each row."""
        first, age = by_series(self, first, lengths(x)[-1])
        after = self.dynamics.summaries(self.parameters, pt.maximum(x, 0), gaps, first, age)
        pairs = zip(after, first, strict=True)
        return [pt.switch(age > 0, rolled(each, -1, 1), start) for each, start in pairs], after

    def _given(self, summary: Summary) -> Self:
        return replace(self, emission=self.dynamics.emission(self.parameters, summary))

    def after(self, value: Tensor) -> Self:
        x, gaps = fill_gaps(value, self.missing, self.emission.support)
        return self._given(self._summaries(x, gaps, self._start[0])[0])

    def ahead(self, first: Tensor) -> Self:
        """Return the parts whose emission is that after those summaries and then no data."""
        unseen, gaps = pt.zeros(self.shape, "int64"), pt.ones(self.shape, "bool")
        return self._given(self._summaries(unseen, gaps, self._split(first))[0])

    def at_one_past(self) -> Self:
        return self._given([pt.constant(np.ones(1))] * len(self._start[0]))

    def by_step(self) -> list[Tensor]:
        return []

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        x, gaps = fill_gaps(value, self.missing, self.emission.support)
        after = self._summaries(x, gaps, self._split(before[0]) if before else self._start[0])[1]
        stacked = pt.stack(pt.broadcast_arrays(x, *after)[1:], axis=-1).astype("float64")
        return [pt.take(stacked, last_rows(self.series, value.shape[-1]), axis=-2)]

    def _tallied_logp(self, steps: Tally) -> Tensor:
        recalled = self.dynamics.recalled(self.parameters, [pt.constant(x) for x in steps.past])
        pairs, goes_on = zip(recalled, self._start[0], strict=True), steps.past[0] >= 0
        law = self._given([pt.switch(goes_on, *pair) for pair in pairs]).emission
        terms = law.log_density(pt.constant(steps.value), pt.constant(np.False_))[0][0]
        return (steps.repeats * terms).sum()

    def logp(self, value: Tensor) -> Tensor:
        if self.dynamics.memory and (steps := tally(self, value, self.dynamics.memory)):
            logp, chain = self._tallied_logp(steps), self.chain(value.shape[-1])
        else:
            chain, log_density, shape = self.given(value)
            x, gaps = fill_gaps(value, self.missing, self.emission.support)
            terms = pt.switch((x < 0) & ~gaps, -np.inf, log_density[0])  # also where it is given
            logp = pt.broadcast_to(terms, shape).sum(axis=-1)
        return obeying(logp.astype(config.floatX), chain.rules, is_logp=True)

    def _run(self, first: Summary, rules: list[Rule], given: Parameters) -> Tensor:
        def step(now: Parameters, summary: Summary) -> tuple[Tensor, Summary]:
            x = self.dynamics.draw(now, summary)
            x = pt.switch(now["is_given"], now["given"], x) if given else x
            return x, self.dynamics.advance(now, summary, x)

        checked = obeying(first[0], [*self.dynamics.rules(self.parameters), *rules], is_logp=False)
        return stepped(self, [checked, *first[1:]], step, given)[0]

    def run(self, first: Tensor) -> tuple[Tensor, None]:
        """Return random data that go on from those summaries, and no states."""
        return self._run(self._split(first), [], {}), None

    def drawn(self) -> Tensor:
        given = self.from_initial(pt.zeros(self.shape)) if self.lags else ()
        return self._run(*self._start, dict(zip(("given", "is_given"), given, strict=False)))

    def typical(self) -> Tensor:
        return pt.broadcast_to(self.dynamics.typical(self.parameters), self.shape)
