"""Models with no hidden state: the next count has a law given a summary of those before it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.parts import LongRunLaw, Parameters
from pmhmm.distributions.counts.stepping import Summary
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.inputs.shapes import Argument
from pmhmm.kernels.chains.dense import Dense
from pmhmm.ops.chain import Chain
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, broadcast, expanded, lengths, rolled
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

    def long_run(self, parameters: Parameters) -> LongRunLaw:
        return LongRunLaw(pt.constant(np.ones(1)), pt.constant(np.full(1, np.inf)))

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
