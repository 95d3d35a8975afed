"""A variable's chain, solved at each draw of a result."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pmhmm.distributions.base.checks.support import impossible_value
from pmhmm.distributions.base.parts import Conditioned
from pmhmm.inputs.trial_values import current_value, known
from pmhmm.kernels.chains.structure import general, is_logarithmic
from pmhmm.kernels.recursions import decoding
from pmhmm.kernels.recursions.filtering import StateWeights, state_weights
from pmhmm.kernels.recursions.likelihood import LikelihoodResult
from pmhmm.kernels.recursions.messages import LogMessages, log_messages
from pmhmm.kernels.recursions.panel import SIZE_LIMIT
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.arguments import Result, Source
from pmhmm.posterior.binding.regimes import Regimes
from pmhmm.posterior.binding.variable import BoundVariable
from pmhmm.posterior.routes.recursions import ALL_ROWS, BEST_PATH
from pmhmm.posterior.routes.solver import Solver


class KernelInputs(NamedTuple):
    """One draw's arrays, as `kernels.recursions.panel` describes them."""

    log_emission: np.ndarray
    table: np.ndarray
    which: np.ndarray
    init: np.ndarray
    starts: np.ndarray


class Fit(BoundVariable):
    """A pmhmm variable at each draw of a result. It is the same for every family.

    Where the number of states depends on the parameters, the family's `States` sets it.
    """

    def __init__(self, idata: Any, source: Source, component: int = 0) -> None:
        super().__init__(idata, source, component)
        self.unsized, self.parts = self.parts, self.graph.sized(self.parts)
        (self.states,) = map(int, known((self.parts.states,)))  # type: ignore[arg-type]
        self._solvers: dict[int, Solver] = {}

    def resize(self, span: tuple[float, float, int], states: int) -> None:
        """Change what `Parts.at_size` is given, for the functions that are already compiled too."""
        self.states, self._solvers = states, {}
        self.graph.span.get_value(borrow=True)[:] = span

    @property
    def regimes(self) -> Regimes:
        """The states, or on a grid the regimes."""
        return Regimes.of(self.parts, self.states)

    @cached_property
    def ruled_out(self) -> np.ndarray:
        """The states that `known_states` excludes, (K, ..., T)."""
        shape, parts, found = self.axes.shape, self.parts, np.array(False)
        if "known_states" in parts.options:
            found = current_value(parts.masks.ruled_out(parts.state_labels, shape))
        return np.broadcast_to(found, (self.states, *shape))

    @property
    def has_term(self) -> np.ndarray:
        """The rows whose value or known state adds to the likelihood, (..., T)."""
        return ~self.unscored | self.ruled_out.any(axis=0)

    @cached_property
    def is_last(self) -> np.ndarray:
        """The rows that end a series, (R,)."""
        found = np.zeros(self.axes.shape, bool)
        found[..., self.starts - 1] = True
        return found.ravel()

    @cached_property
    def structure(self) -> Any:
        """The chain's structure."""
        return self._conditioned.chain.structure

    @cached_property
    def _conditioned(self) -> Conditioned:
        return self.parts.chain_and_log_densities(self.value)

    @cached_property
    def _kernel_inputs(self) -> Callable[..., list[np.ndarray]]:
        conditioned = self._conditioned
        return self.graph.compile("panel", lambda: conditioned.kernel_inputs(checked=True))

    def kernel_inputs(self, draw: int | dict[Tensor, np.ndarray]) -> KernelInputs:
        """Evaluate the chain and log densities at a draw, or at values of the free variables."""
        return KernelInputs(*self._kernel_inputs(draw))

    def solution(self, number: int, task: int) -> Any:
        """Return what `Solver` does at a draw, under which some series may be impossible."""
        if task not in self._solvers:
            self._solvers[task] = Solver(self.structure, self._kernel_inputs, len(self.draws), task)
        return self._solvers[task](number)

    def _solved(self, number: int, kernel: Callable[..., Result], *arguments: Any) -> Result:
        return self._possible(number, run(kernel, *arguments))

    def _possible(self, number: int, found: Any) -> Any:
        if not np.isfinite(found.logp).all():
            self.refuse_draw(number, found.logp.sum())
        return found

    def likelihood(self, number: int) -> LikelihoodResult:
        """Return a draw's log-likelihood and smoothed probabilities."""
        return self._possible(number, self.solution(number, ALL_ROWS))

    def state_weights(
        self, number: int, given: int, path: np.ndarray | None = None
    ) -> StateWeights:
        """Return a draw's state probabilities given part of the data, or else of a `path`."""
        if path is None:
            return self._possible(number, self.solution(number, given))
        on_path = np.where(np.arange(self.states)[:, None] == path, 0.0, -np.inf)
        inputs = self.kernel_inputs(number)._replace(log_emission=on_path)
        return self._solved(number, state_weights, general(self.structure), *inputs, given)

    def messages(self, number: int, by_row: bool) -> LogMessages:
        """Return a draw's forward and backward vectors as logarithms."""
        inputs = self.kernel_inputs(number)
        if not is_logarithmic(self.structure):
            with np.errstate(divide="ignore"):
                inputs = inputs._replace(init=np.log(inputs.init))
        return self._solved(number, log_messages, general(self.structure), *inputs, by_row)

    def best_path_logp(self, number: int) -> float:
        """Return the joint log probability of the data and a draw's most probable path."""
        return self._possible(number, self.solution(number, BEST_PATH)).logp.sum()

    def best_path(self, number: int) -> np.ndarray:
        """Return a draw's most probable path, (R,)."""
        return self._possible(number, self.solution(number, BEST_PATH)).path

    def random_path(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a path given the data, (R,)."""
        arguments = (*self.kernel_inputs(number), rng.random(prod(self.axes.shape)))
        return self._solved(number, decoding.sample_paths, general(self.structure), *arguments).path

    def refuse_draw(self, number: int, logp: float) -> NoReturn:
        """Say that a draw gives the data no finite log-likelihood."""
        cause = self.value_if_any is not None and impossible_value(
            self.parts, self.value_if_any, self.row_names
        )
        raise ValueError(
            f"the data are impossible under {self.draws.describe(number)}: the log-likelihood "
            f"of {self.name!r} is {logp}.{f' {cause}' if cause else ''}"
        )

    def numbers(self) -> Iterator[int]:
        """Count through the draws."""
        return self.draws.numbers(self.name)

    def stack(self, compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return `compute` at each draw, along a new first axis."""
        for number in self.numbers():
            result = compute(number)
            if number == 0:
                check_result_size(len(self.draws), result.shape)
                results = np.empty((len(self.draws), *result.shape), result.dtype)
            results[number] = result
        return results

    def mean(self, compute: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return the mean of `compute` over the draws, in memory that does not grow with them."""
        for number in self.numbers():
            if number == 0:
                total = np.array(compute(number), dtype=float)
            else:
                total += compute(number)
        return total / len(self.draws)


def check_result_size(draws: int, shape: tuple[int, ...]) -> None:
    """Refuse a result that would exhaust memory."""
    if draws * prod(shape) > 4 * SIZE_LIMIT:
        raise ValueError(
            f"{draws:,} draws of {prod(shape):,} values each exceed the limit of "
            f"{4 * SIZE_LIMIT:,}. Use fewer draws, as in `idata.isel(draw=slice(None, None, 10))`."
        )
