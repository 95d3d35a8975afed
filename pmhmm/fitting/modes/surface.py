"""A log density on the unconstrained scale that NUTS uses, with its peaks and curvature."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import scipy
from pymc.initial_point import make_initial_point_fn
from pymc.model.core import ValueGradFunction
from threadpoolctl import ThreadpoolController

from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.graphs.tensor_kinds import plain_tensor

Point = dict[str, np.ndarray]
#: From a vector of unconstrained values to the log density and its gradient.
Evaluate = Callable[[np.ndarray], tuple[Any, np.ndarray]]
_NOWHERE = 1e100  # what the optimiser sees in place of a log density that is not finite


def interpreted() -> Any:
    """Return a context in which PyTensor generates no code, for graphs that are run a few times."""
    return exclusively(mode="FAST_COMPILE", cxx="")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class Peak(NamedTuple):
    """Where a climb ended."""

    height: float
    x: np.ndarray


class Layout:
    """The place of each continuous variable in a vector. Any others stay as they are in `start`."""

    def __init__(
        self, model: pm.Model, start: Point, moving: Sequence[Tensor] | None = None
    ) -> None:
        self.model, self.start = model, start
        self.moving = list(model.continuous_value_vars if moving is None else moving)
        ends = np.cumsum([start[v.name].size for v in self.moving])
        self.places = {
            v.name: slice(end - start[v.name].size, end)
            for v, end in zip(self.moving, ends, strict=True)
        }
        self.origin = self.vector(start)

    def vector(self, point: Point) -> np.ndarray:
        """Join a point's values."""
        return np.concatenate([point[name].ravel() for name in self.places], dtype=float)

    def point(self, x: np.ndarray) -> Point:
        """Take a vector apart."""
        start = self.start
        return start | {
            name: x[place].reshape(start[name].shape).astype(start[name].dtype)
            for name, place in self.places.items()
        }

    @cached_property
    def is_transformed(self) -> np.ndarray:
        """Which elements stand for a bounded value, and so have no unit."""
        model, found = self.model, np.zeros(len(self.origin), bool)
        transforms = model.rvs_to_transforms
        for value in self.moving:
            found[self.places[value.name]] = transforms[model.values_to_rvs[value]] is not None
        return found

    def evaluator(self, outputs: Sequence[Tensor]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Return graphs of the model's value variables as an interpreted function of a vector."""
        inputs = self.model.value_vars
        with interpreted():
            function = pm.compile(inputs, list(outputs), on_unused_input="ignore")
        return lambda x: function(*map(self.point(x).get, (v.name for v in inputs)))

    def natural(self, variables: Sequence[Tensor]) -> Callable[[np.ndarray], Point]:
        """Return a function from a vector to those variables' values on their own scale."""
        graphs = self.model.replace_rvs_by_values(list(variables))
        evaluate = self.evaluator([plain_tensor(each) for each in graphs])
        return lambda x: {
            v.name: np.array(at) for v, at in zip(variables, evaluate(x), strict=True)
        }

    def with_gradient(self, logp: Tensor, **compile_kwargs: Any) -> Any:
        """Compile a log density and its gradient as a function of a vector, as NUTS takes it."""
        others = {v: self.start[v.name] for v in self.model.value_vars if v not in self.moving}
        function = ValueGradFunction(
            [logp],
            self.moving,
            others,
            model=self.model,
            initial_point=self.start,
            ravel_inputs=True,
            on_unused_input="ignore",
            **compile_kwargs,
        )
        function.set_extra_values(self.start)
        return function


def layout_of(model: pm.Model, rng: np.random.Generator, initvals: Any = None) -> Layout:
    """Lay a model's parameters out from its initial point, or from the user's `initvals`."""
    if not model.continuous_value_vars:
        raise ValueError("the model has no continuous free variables.")
    overrides = initvals[0] if isinstance(initvals, list | tuple) else initvals
    with interpreted():
        start = make_initial_point_fn(model=model, overrides=overrides)(int(rng.integers(2**30)))
    return Layout(model, {name: np.asarray(value) for name, value in start.items()})


class Surface:
    """A compiled log density."""

    def __init__(self, layout: Layout, evaluate: Evaluate) -> None:
        self.layout, self._evaluate = layout, evaluate

    @classmethod
    def of(cls, layout: Layout, function: Any) -> "Surface":
        """Wrap what `Layout.with_gradient` returns."""
        return cls(layout, lambda x: function(x.astype(function.dtype)))

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the height and the gradient, which are -inf and 0 where either is not finite."""
        with np.errstate(all="ignore"):
            height, gradient = self._evaluate(x)
        if np.isfinite(height) and np.isfinite(gradient).all():
            return float(height), np.array(gradient, float)
        return -np.inf, np.zeros(len(x))

    def climb(self, x: np.ndarray, steps: int = 2000, precision: float = 1e-13) -> Peak:
        """Go uphill by L-BFGS, until a step gains less than that share of the height."""

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            height, gradient = self.at(x)
            return min(-height, _NOWHERE), -gradient

        options = {"maxiter": steps, "ftol": precision}
        minimize = scipy.optimize.minimize  # which loads its own BLAS
        # Its matrices are tiny, and threads that wait for each other make it several times slower.
        with _thread_pools().limit(limits=1, user_api="blas"):
            found = minimize(loss, x, jac=True, method="L-BFGS-B", options=options)
        return Peak(-found.fun if found.fun < _NOWHERE else -np.inf, found.x)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        """Return minus the Hessian, by central differences of the gradient.

        A second pass fits each step to the width of the peak, whatever the parameter's unit.
        """
        rows = []
        for unit in np.eye(len(x)):
            step = 1e-5 * max(abs(x @ unit), 1)
            for _ in range(2):
                row = (self.at(x - step * unit)[1] - self.at(x + step * unit)[1]) / (2 * step)
                if (width := abs(row @ unit + 1e-300) ** -0.5) > 100 * step:
                    break
                step = width / 1000
            rows.append(row)
        return (np.array(rows) + np.array(rows).T) / 2
