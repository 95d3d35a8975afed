"""Models with no hidden state: the next count has a law given a summary of those before it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor import config

from pmhmm.distributions.counts.stepping import by_series, stepped
from pmhmm.distributions.emission import Emission
from pmhmm.distributions.lags import past_of
from pmhmm.distributions.markov import at_starts
from pmhmm.distributions.parts import Parameters, Parts
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.series import first_rows, last_rows
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.dense import Dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.checks import Rule, obeying
from pmhmm.ops.layout import Tensor, broadcast, lengths, rolled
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

    def emission(self, parameters: Parameters, summary: Tensor) -> Emission:
        """Return each row's law, given the summary before it, (..., T, n)."""
        raise NotImplementedError

    def draw(self, now: Parameters, summary: Tensor) -> Tensor:
        """Return a random count. See `stepping.stepped`."""
        raise NotImplementedError

    def typical(self, parameters: Parameters) -> Tensor:
        """Return counts that can follow each other."""
        return pt.constant(np.int64(1))

    def reach(self, parameters: Parameters) -> Tensor:
        """Return how many later counts' laws a count has a part in."""
        return pt.constant(np.int64(1))

    def advance(self, now: Parameters, summary: Tensor, x: Tensor) -> Tensor:
        """Return the summary after one more count."""
        pairs = enumerate(self.linear(now, x, np.False_))
        return pt.stack([slope * summary[..., n] + added for n, (slope, added) in pairs], axis=-1)

    def summaries(
        self, parameters: Parameters, x: Tensor, gaps: Tensor, first: Tensor, age: Tensor
    ) -> Tensor:
        """Return the summary after each row, given that before its series and its place there."""
        pairs = [
            (pt.switch(age > 0, slope, 0.0), pt.switch(age > 0, 0.0, slope * first[..., n]) + added)
            for n, (slope, added) in enumerate(self.linear(parameters, x, gaps))
        ]
        shape = broadcast(lengths(x), *(lengths(each) for pair in pairs for each in pair))
        flat = [[pt.broadcast_to(each, shape).ravel() for each in pair] for pair in pairs]
        return pt.stack([Recurrence()(b, a).reshape(shape) for a, b in flat], axis=-1)


@dataclass(frozen=True)
class Windowed(Driven):
    """Its summary is the last `order` counts, newest first, with -1 for one that is not known."""

    order: int

    def start(self, firsts: Parameters) -> tuple[list[Any], list[Rule]]:
        return [-1] * self.order, []

    def reach(self, parameters: Parameters) -> Tensor:
        return pt.constant(np.int64(self.order))

    def advance(self, now: Parameters, summary: Tensor, x: Tensor) -> Tensor:
        return pt.concatenate([x[..., None], summary[..., :-1]], axis=-1)

    def summaries(
        self, parameters: Parameters, x: Tensor, gaps: Tensor, first: Tensor, age: Tensor
    ) -> Tensor:
        x, lags = pt.switch(gaps, -1, x), np.arange(self.order)
        own = pt.concatenate([x[..., None], past_of(x, self.order, 0)[..., :-1]], axis=-1)
        older = (first[..., None] * pt.eq(lags - age[:, None, None] - 1, lags[:, None])).sum(-2)
        return pt.switch(lags <= age[:, None], own, older).astype("float64")


@dataclass(frozen=True)
class DrivenParts(Parts):
    """Its emission is made by `after` or `ahead`."""

    dynamics: Driven

    def _start(self) -> tuple[Tensor, list[Rule]]:
        starts, arguments = first_rows(self.series), self.dynamics.arguments(self.parameters)
        firsts = {
            name: at_starts(self.parameters[name], len(argument.core), starts)
            for name, argument in arguments.items()
        }
        summary, rules = self.dynamics.start(firsts)
        each = pt.broadcast_arrays(*(pt.atleast_1d(pt.cast(v, "float64")) for v in summary))
        return pt.stack(each, axis=-1), rules

    def chain(self, steps: Any = None) -> Chain:
        chain = super().chain(steps)
        return replace(chain, rules=[*chain.rules, *self._start()[1]])

    def _summaries(self, x: Tensor, gaps: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        """Return those before and after each row."""
        first, age = by_series(self, first, lengths(x)[-1])
        after = self.dynamics.summaries(self.parameters, pt.maximum(x, 0), gaps, first, age)
        return pt.switch(age[:, None] > 0, rolled(after, -2, 1), first), after

    def _given(self, summary: Tensor) -> Self:
        return replace(self, emission=self.dynamics.emission(self.parameters, summary))

    def after(self, value: Tensor) -> Self:
        x, gaps = fill_gaps(value, self.missing, self.emission.support)
        return self._given(self._summaries(x, gaps, self._start()[0])[0])

    def ahead(self, first: Tensor) -> Self:
        """Return the parts whose emission is that after those summaries and then no data."""
        unseen = pt.zeros(self.shape, "int64")
        return self._given(self._summaries(unseen, pt.ones(self.shape, "bool"), first)[0])

    def at_one_past(self) -> Self:
        return self._given(pt.constant(np.ones((1, self._start()[0].type.shape[-1]))))

    def by_step(self) -> list[Tensor]:
        return []

    def carried(self, value: Tensor, before: Sequence[Tensor] = ()) -> list[Tensor]:
        x, gaps = fill_gaps(value, self.missing, self.emission.support)
        after = self._summaries(x, gaps, before[0] if before else self._start()[0])[1]
        return [pt.take(after, last_rows(self.series, value.shape[-1]), axis=-2)]

    def logp(self, value: Tensor) -> Tensor:
        chain, log_density, shape = self.given(value)
        logp = pt.broadcast_to(log_density[0], shape).sum(axis=-1).astype(config.floatX)
        return obeying(logp, chain.rules, is_logp=True)

    def run(self, first: Tensor, given: Parameters | None = None) -> tuple[Tensor, None]:
        """Return random data from each series' summary, (..., S, n), but keep any `given`."""

        def step(now: Parameters, summary: Tensor) -> tuple[Tensor, Tensor]:
            x = self.dynamics.draw(now, summary)
            x = pt.switch(now["is_given"], now["given"], x) if given else x
            return x, self.dynamics.advance(now, summary, x)

        first = obeying(first, self.dynamics.rules(self.parameters), is_logp=False)
        return stepped(self, first, step, given)[0], None

    def drawn(self) -> Tensor:
        first, rules = self._start()
        given = self.from_initial(pt.zeros(self.shape)) if self.lags else ()
        keep = dict(zip(("given", "is_given"), given, strict=False))
        return self.run(obeying(first, rules, is_logp=False), keep)[0]

    def typical(self) -> Tensor:
        return pt.broadcast_to(self.dynamics.typical(self.parameters), self.shape)
