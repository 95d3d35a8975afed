"""What every function here starts from: a variable's chain, solved at each draw of a result."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import prod
from typing import Any, NamedTuple, NoReturn

import numpy as np
import xarray as xr

from pmhmm.distributions.counts.carrying import CarryingParts
from pmhmm.distributions.counts.driven import DrivenParts
from pmhmm.distributions.grid_parts import GridParts
from pmhmm.distributions.grid_search import Span
from pmhmm.inputs.probe import current_value, known
from pmhmm.kernels.compilation import run
from pmhmm.kernels.panel import SIZE_LIMIT
from pmhmm.kernels.structure import general, is_logarithmic
from pmhmm.ops.checks import obeying
from pmhmm.ops.layout import Tensor
from pmhmm.posterior import spans
from pmhmm.posterior.axes import Axes, model_axis
from pmhmm.posterior.subject import Subject


class Discrete(NamedTuple):
    """What has labels that could be exchanged: the states, or on a grid the regimes."""

    count: int  # type: ignore[assignment]
    of_state: np.ndarray  # (K,)

    def states_in(self, order: np.ndarray) -> np.ndarray:
        """Return the order of the states that puts these in that order."""
        return np.arange(len(self.of_state)).reshape(-1, self.count)[:, order].ravel()

    def total(self, weights: np.ndarray) -> np.ndarray:
        """Add (K, ...) up to (count, ...)."""
        return weights.reshape(-1, self.count, *weights.shape[1:]).sum(axis=0)


class Fit(Subject):
    """A pmhmm variable at each draw of a result."""

    def __init__(self, idata: Any, for_data: bool = True, /, **source: Any) -> None:
        """Without `for_data`, a model that states no grid gets none until `regrid`."""
        super().__init__(idata, **source)
        self.gridless, self.parts = self.parts, self.graph.on_grid(self.parts)
        self.holds_init = True
        self.is_gridded = isinstance(self.parts, GridParts)
        self.finds_grid = isinstance(self.parts, GridParts) and not self.parts.stated_span
        (self.states,) = map(int, known((self.parts.states,)))  # type: ignore[arg-type]
        if self.finds_grid and for_data:
            self.regrid(spans.common_span(self, spans.finder(self, with_data=True)))
            spans.hold_the_filter(self)
        if isinstance(self.gridless, CarryingParts):
            self._count_far_enough(self.gridless)

    def _count_far_enough(self, parts: CarryingParts) -> None:
        _, whole, fits = parts.needs(self._value)
        function = self.graph.compile("whole", lambda: [obeying(whole, [fits], is_logp=False)])
        self.count_to(max(int(function(number)[0]) for number in range(len(self.draws))))

    def count_to(self, states: int) -> None:
        """Set the number of states, where they are counts."""
        self.graph.span.get_value(borrow=True)[2] = self.states = states

    def check_has_states(self) -> None:
        """Refuse a model in which the data drive themselves."""
        if isinstance(self.parts, DrivenParts):
            raise ValueError(f"{self.name!r} has no hidden states.")

    @property
    def span(self) -> Span:
        """The grid in use, for a model that states none."""
        first, spacing, size = self.graph.span.get_value()
        return Span(first, spacing, int(size))

    def regrid(self, span: Span) -> None:
        """Change that grid, for the functions that are already compiled too."""
        self.states = span.size * self.discrete.count
        self.graph.span.get_value(borrow=True)[:] = span

    @property
    def has_regimes(self) -> bool:
        """Whether a continuous state comes with a discrete one."""
        return "regimes" in self.parts.parameters

    @property
    def discrete(self) -> Discrete:
        """The states, or on a grid the regimes."""
        count = self.parts.dynamics.regimes if isinstance(self.parts, GridParts) else self.states
        return Discrete(count, np.arange(self.states) % count)

    @cached_property
    def points(self) -> Callable[[int], np.ndarray]:
        """A function from a draw to the value of g in each state."""
        function = self.graph.compile("points", lambda: [self.parts.parameters["g"]])
        return lambda number: function(number)[0]

    def labelled_paths(self, paths: np.ndarray, axes: Axes) -> xr.DataArray:
        """Label each draw's path of states. On a grid, give g and a coordinate for the regime."""
        name = f"{self.name}_state"  # -1 stands for none
        if not self.is_gridded:
            return self.with_categories(self.labelled(paths, axes, name, per_draw=True))
        values = np.stack([self.points(number)[path] for number, path in enumerate(paths)])
        result = self.labelled(np.where(paths < 0, np.nan, values), axes, name, per_draw=True)
        regimes = (result.dims, np.fmod(paths, self.discrete.count).reshape(result.shape))
        return result.assign_coords(regime=regimes) if self.has_regimes else result

    @cached_property
    def ruled_out(self) -> np.ndarray:
        """The states that `known_states` excludes, (K, ..., T)."""
        shape, is_known = self.axes.shape, "known_states" in self.parts.options
        found = current_value(self.parts.ruled_out(shape)) if is_known else False
        return np.broadcast_to(found, (self.states, *shape))

    @cached_property
    def unit_weights(self) -> np.ndarray:
        """A one for each series, under which the likelihood's gradient is the smoother."""
        return np.ones(
            prod(self.axes.shape[:-1]) * len(self.starts) * (2 if self.parts.lags else 1)
        )

    @property
    def state_axis(self) -> Axes:
        """The axis `state`, labelled by the model's coordinate of that name if there is one."""
        taken = "state" in self._all_axes.dims
        axis = model_axis(self.model, "hidden_state" if taken else "state", self.states)
        if self.labels.categories is not None:
            axis = Axes.of(axis.dims[0], self.labels.categories)
        if self.is_gridded and np.array_equal(self.points(0), self.points(len(self.draws) - 1)):
            axis = axis.with_coord("g", axis.dims, self.points(0).copy())
        if self.has_regimes:
            axis = axis.with_coord("regime", axis.dims, self.discrete.of_state)
        return axis

    @cached_property
    def structure(self) -> Any:
        """The chain's structure."""
        return self.parts.given(self.value)[0].structure

    @cached_property
    def panel_at(self) -> Callable[..., list[np.ndarray]]:
        """A function from a draw to the kernels' `log_emission` and `Panel`."""
        value = self.value

        def build() -> list[Tensor]:
            chain, log_density, shape = self.parts.given(value)
            return [chain.densities(log_density, shape), *chain.checked_panel(shape)]

        return self.graph.compile("panel", build)

    def solve(
        self,
        kernel: Callable[..., Any],
        number: int,
        *more: Any,
        specialised: bool = False,
        path: np.ndarray | None = None,
        log_init: bool = False,
    ) -> tuple[Any, ...]:
        """Run a kernel on one draw, given any `path`. Its first result must be finite."""
        log_emission, *panel = self.panel_at(number)
        if path is not None:
            log_emission = np.where(np.arange(self.states)[:, None] == path, 0.0, -np.inf)
        structure = self.structure if specialised else general(self.structure)
        if log_init and not is_logarithmic(structure):
            with np.errstate(divide="ignore"):
                panel[2] = np.log(panel[2])
        results = run(kernel, structure, log_emission, *panel, *more)
        if not np.isfinite(results[0]).all():
            self.refuse_draw(number, results[0].sum())
        return results

    def refuse_draw(self, number: int, logp: float) -> NoReturn:
        """Say that a draw gives the data no finite log-likelihood."""
        raise ValueError(
            f"the data are impossible under {self.draws.describe(number)}: the log-likelihood "
            f"of {self.name!r} is {logp}."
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
