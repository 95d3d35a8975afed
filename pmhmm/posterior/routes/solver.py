"""Runs a recursion at each draw: in NumPy, unless its kernel is at hand or worth compiling."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.recursions.decoding import viterbi
from pmhmm.kernels.recursions.filtering import OTHERS, state_weights
from pmhmm.kernels.recursions.likelihood import LikelihoodResult, log_likelihood
from pmhmm.kernels.runtime.compilation import is_compiled, run
from pmhmm.posterior.routes.recursions import (
    ALL_ROWS,
    BEST_PATH,
    LOGARITHMS,
    MAXIMA,
    PROBABILITIES,
    Sweeps,
)

#: About how many seconds it takes to compile a kernel.
COMPILING_SECONDS = 6.0
_BLOCK_SIZE = 2**21  # numbers in one array
# Roughly what a kernel would save on one sweep, in seconds: on a step, and on an edge of one row.
_PER_STEP, _PER_EDGE = 7e-6, 2e-9
_SLOWER_IN_LOGS = 4
_KERNELS: dict[int, Callable[..., Any]] = {ALL_ROWS: log_likelihood, BEST_PATH: viterbi}
_NO_GRADIENT = np.empty((0, 0))
#: For each kernel, an estimate of the seconds that it would have saved this process so far.
_seconds_lost: dict[Callable[..., Any], float] = defaultdict(float)


class Solver:
    """One recursion on one variable. NumPy works out a block of draws when one of them is due."""

    def __init__(
        self,
        structure: seam.Structure,
        inputs_at: Callable[[int], Any],
        draws: int,
        task: int,
    ) -> None:
        """The `task` is `BEST_PATH`, or else what the states' probabilities are given."""
        self.structure, self.inputs_at, self.draws, self.task = structure, inputs_at, draws, task
        self._kernel = _KERNELS.get(task, state_weights)
        self._uses_kernel = seam.has_rows(structure)
        self._arithmetic = MAXIMA if task == BEST_PATH else PROBABILITIES
        self._numbers = range(0)
        self._results: Any = None

    def __call__(self, number: int) -> Any:
        """Return what the kernel does at that draw, but no gradient for the chain."""
        if not (self._uses_kernel or number in self._numbers):
            self._numbers, self._results = range(0), None
            self._uses_kernel = not self._solve_block(number)
        if self._uses_kernel:
            return run(self._kernel, *self._arguments(self.inputs_at(number)))
        own = [np.array(each[number - self._numbers.start], order="C") for each in self._results]
        if self.task == ALL_ROWS:
            return LikelihoodResult(own[0], own[1], _NO_GRADIENT, _NO_GRADIENT)
        return type(self._results)(*own)

    def _arguments(self, inputs: Any) -> tuple[Any, ...]:
        if self.task == ALL_ROWS:  # in the form that a sampler has compiled
            return self.structure, *inputs, np.ones(len(inputs[-1]))
        return seam.general(self.structure), *inputs, *[self.task] * (self.task != BEST_PATH)

    def _solve_block(self, number: int) -> bool:
        """Return False if the kernel had better take over."""
        first = self.inputs_at(number)
        if is_compiled(self._kernel, *self._arguments(first)):
            return False
        logs, table, _, _, starts = first
        states, rows = logs.shape
        chain = seam.sized(self.structure, states)
        if not _is_sound(first, seam.dimensions(chain)):
            return False
        edges, lengths = seam.edges(chain), np.diff(starts, append=rows)
        widest = max(len(table), len(lengths)) * edges.factors.size
        at_once = min(_BLOCK_SIZE // max(rows * len(edges.state), widest), self.draws)
        sweeps = 2 if self.task in (BEST_PATH, OTHERS, ALL_ROWS) else 1
        sweeps *= _SLOWER_IN_LOGS if self._arithmetic is LOGARITHMS else 1
        seconds = sweeps * (
            _PER_STEP * lengths.max() + _PER_EDGE * at_once * rows * len(edges.source)
        )
        blocks_left = -(-(self.draws - number) // max(at_once, 1))
        if not at_once or _seconds_lost[self._kernel] + seconds * blocks_left > COMPILING_SECONDS:
            return False
        _seconds_lost[self._kernel] += seconds
        numbers = range(number, min(number + at_once, self.draws))
        if (block := self._stacked(first, numbers)) is None:
            return False
        self._numbers, self._results = numbers, self._swept(edges, block)
        return not np.isnan(self._results.logp).any()  # a density is infinite or not a number

    def _stacked(self, first: Any, numbers: range) -> Any:
        """Return the inputs of those draws, unless one is invalid or is laid out otherwise."""
        try:
            each = [first, *map(self.inputs_at, numbers[1:])]
            logs, table, which, init, starts = map(np.array, zip(*each, strict=True))
        except ValueError:
            return None
        is_alike = (which == which[0]).all() and (starts == starts[0]).all()
        return (logs, table, which[0], init, starts[0]) if is_alike else None

    def _swept(self, edges: seam.Edges, block: Any) -> Any:
        arithmetic = self._arithmetic
        try:
            with np.errstate(all="raise" if arithmetic is PROBABILITIES else "ignore"):
                sweeps = Sweeps(arithmetic, edges, seam.is_logarithmic(self.structure), *block)
                return (
                    sweeps.viterbi() if self.task == BEST_PATH else sweeps.state_weights(self.task)
                )
        except FloatingPointError:
            self._arithmetic = LOGARITHMS
            return self._swept(edges, block)


def _is_sound(inputs: Any, dimensions: tuple[int, int, int]) -> bool:
    """Whether the arrays fit together. If not, the kernel says what is wrong."""
    logs, table, which, init, starts = inputs
    return bool(
        (len(logs), init.shape[1], table.shape[1]) == dimensions
        and len(init) == len(starts) > 0
        and len(which) in (len(starts), logs.shape[1])
        and starts[0] == 0
        and np.diff(starts, append=logs.shape[1]).min() > 0
        and 0 <= which.min() <= which.max() < len(table)
    )
