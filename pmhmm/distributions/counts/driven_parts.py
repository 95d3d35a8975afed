"""The likelihood, draws and forecasts of a model for counts that has no hidden state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pytensor.tensor as pt
from pytensor import config

from pmhmm.distributions.base.continuation import Continuation, continuation_of
from pmhmm.distributions.base.parts import Parameters, Parts
from pmhmm.distributions.base.simulation import Simulator, simulator_of
from pmhmm.distributions.counts.distinct_steps import added_up, summary_before, tallied
from pmhmm.distributions.counts.driven import Driven
from pmhmm.distributions.counts.emissions import Counted
from pmhmm.distributions.counts.stepping import Summary, by_series, stepped, unstacked
from pmhmm.distributions.discrete.markov import at_starts
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.kernels.numerics.tally import Tally
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule, with_parameter_checks
from pmhmm.ops.graphs.layout import Shape, Tensor, lengths, rolled


class _Start(NamedTuple):
    summary: Summary
    rules: list[Rule]


class _Summaries(NamedTuple):
    before: Summary
    after: Summary


@dataclass(frozen=True)
class DrivenParts(Parts):
    """Its emission is made by `with_lags_from` or `ahead`. Stacked summaries are (..., S, n)."""

    dynamics: Driven
    has_labels = False

    @cached_property
    def start(self) -> _Start:
        """The summary before each series."""
        starts, arguments = first_rows(self.series), self.dynamics.arguments(self.parameters)
        firsts = {
            name: at_starts(self.parameters[name], len(argument.core), starts)
            for name, argument in arguments.items()
        }
        summary, rules = self.dynamics.start(firsts)
        return _Start([pt.cast(each, "float64") for each in summary], rules)

    def split(self, summaries: Tensor) -> Summary:
        """Take (..., n) apart."""
        return unstacked(summaries, len(self.start.summary))

    def chain(self, steps: Any = None, entries: Tensor | None = None) -> Chain:
        chain = super().chain(steps, entries)
        return replace(chain, rules=[*chain.rules, *self.start.rules])

    def summaries(self, x: Tensor, gaps: Tensor, first: Summary) -> _Summaries:
        """Return those before and after each row."""
        first, age = by_series(self, first, lengths(x)[-1])
        after = self.dynamics.summaries(self.parameters, pt.maximum(x, 0), gaps, first, age)
        pairs = zip(after, first, strict=True)
        before = [pt.switch(age > 0, rolled(each, -1, 1), start) for each, start in pairs]
        return _Summaries(before, after)

    def _after_summary(self, summary: Summary) -> Self:
        return replace(self, emission=self.dynamics.emission(self.parameters, summary))

    def with_lags_from(self, value: Tensor) -> Self:
        x, gaps = fill_gaps(value, self.missing, self.emission.support)
        return self._after_summary(self.summaries(x, gaps, self.start.summary).before)

    def ahead(self, first: Tensor) -> Self:
        """Return the parts whose emission is that after those summaries and then no data."""
        unseen, gaps = pt.zeros(self.shape, "int64"), pt.ones(self.shape, "bool")
        return self._after_summary(self.summaries(unseen, gaps, self.split(first)).before)

    def with_constant_lags(self) -> Self:
        return self._after_summary([pt.constant(np.ones(1))] * len(self.start.summary))

    def _tallied_logp(self, steps: Tally, members: Shape) -> Tensor:
        summary = summary_before(steps, self.dynamics, self.parameters, self.start.summary)
        law, value = cast(Counted, self._after_summary(summary).emission), pt.as_tensor(steps.value)
        terms = law.of_counts("logp", pt.maximum(value, 0)) + pt.switch(value < 0, -np.inf, 0.0)
        return added_up(steps, terms.ravel(), members)

    def logp(self, value: Tensor) -> Tensor:
        if found := tallied(self, self.dynamics, value):
            logp, chain = self._tallied_logp(*found), self.chain(value.shape[-1])
        else:
            chain, log_density, shape = self.chain_and_log_densities(value)
            x, gaps = fill_gaps(value, self.missing, self.emission.support)
            terms = pt.switch((x < 0) & ~gaps, -np.inf, log_density[0])  # also where it is given
            logp = pt.broadcast_to(terms, shape).sum(axis=-1)
        return with_parameter_checks(logp.astype(config.floatX), chain.rules, is_logp=True)


@simulator_of.register(DrivenParts)
@dataclass(frozen=True)
class DrivenSimulator(Simulator):
    """Draws each count from the summary before it."""

    parts: DrivenParts

    def _run(self, first: Summary, rules: list[Rule], given: Parameters) -> Tensor:
        parts = self.parts

        def step(now: Parameters, summary: Summary) -> tuple[Tensor, Summary]:
            x = parts.dynamics.draw(now, summary)
            x = pt.switch(now["is_given"], now["given"], x) if given else x
            return x, parts.dynamics.advance(now, summary, x)

        checked = with_parameter_checks(
            first[0], [*parts.dynamics.rules(parts.parameters), *rules], is_logp=False
        )
        return stepped(parts, [checked, *first[1:]], step, given)[0]

    def run(self, first: Tensor) -> Tensor:
        """Return random data that go on from those summaries."""
        return self._run(self.parts.split(first), [], {})

    def drawn(self) -> Tensor:
        parts = self.parts
        given = self.from_initial(pt.zeros(parts.shape)) if parts.lags else ()
        return self._run(*parts.start, dict(zip(("given", "is_given"), given, strict=False)))

    def support_point(self) -> Tensor:
        parts = self.parts
        return pt.broadcast_to(parts.dynamics.typical(parts.parameters), parts.shape)


@continuation_of.register(DrivenParts)
@dataclass(frozen=True)
class DrivenContinuation(Continuation):
    """What it carries is the summary after each series' last row."""

    parts: DrivenParts

    def by_step(self) -> list[Tensor]:
        return []

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        parts = self.parts
        x, gaps = fill_gaps(value, parts.missing, parts.emission.support)
        after = parts.summaries(
            x, gaps, parts.split(before[0]) if before else parts.start.summary
        ).after
        stacked = pt.stack(pt.broadcast_arrays(x, *after)[1:], axis=-1).astype("float64")
        return [pt.take(stacked, last_rows(parts.series, value.shape[-1]), axis=-2)]

    def next_step(self, past: Tensor, carried: Sequence[Tensor]) -> Parts:
        return self.parts.ahead(carried[0])
