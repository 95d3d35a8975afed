"""Functions of a draw, kept by what their graphs compute and so never mistaken for one another."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from operator import is_not
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import io_toposort

from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.fingerprints import fingerprint
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.routes.interpreter import Interpreter, Value, loops_in_python

_MOST_KEPT = 64  # for each variable, so that a service with data of ever new shapes stays small
#: About how many seconds it takes to generate code for each step of a graph.
COMPILING_SECONDS = 0.1
_BEFORE_FUSION = 48  # a position among PyTensor's rewrites
_LARGE_RESULT = 100_000_000  # numbers over all draws, for which code is generated at once
_BLOCK_SIZE, _MOST_DRAWS = 2**16, 512  # numbers in one array, which then stays in the cache


def _hides_steps(inputs: list[Tensor], outputs: list[Tensor]) -> bool:
    """Whether it has a loop, or a user's own inner graph, which only compiling would rewrite."""
    for node in io_toposort(inputs, outputs):
        op = node.op
        if isinstance(op, OpFromGraph) and type(op) is not OpFromGraph:
            if _hides_steps(op.inner_inputs, op.inner_outputs):
                return True
        elif isinstance(getattr(op, "core_op", op), HasInnerGraph):
            return True
    return False


@node_rewriter([OpFromGraph])
def _write_out(fgraph: FunctionGraph, node: Apply) -> list[Tensor]:
    """Replace an Op such as a softmax by its steps."""
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for step in io_toposort(node.op.inner_inputs, node.op.inner_outputs):
        inputs, outputs = [outer.get(v, v) for v in step.inputs], [v.type() for v in step.outputs]
        outer.update(zip(step.outputs, Apply(step.op, inputs, outputs).outputs, strict=True))
    return [outer.get(v, v) for v in node.op.inner_outputs]


class Routes:
    """The ways to evaluate one graph. Each is prepared when it is first needed."""

    def __init__(self, inputs: list[Tensor], outputs: list[Tensor], mode: Any) -> None:
        self._inputs, self._outputs, self._mode = inputs, outputs, mode
        self.generators = find_rng_nodes(outputs)
        #: An estimate of the seconds that compiled code would have saved so far.
        self.seconds_lost = 0.0
        self.is_compiled = False

    def _function(self, mode: Any) -> Any:
        with pm.Model(model=None):  # or else PyMC reads `check_bounds` from the model in context
            return pm.compile(
                self._inputs, self._outputs, mode=mode, on_unused_input="ignore", trust_input=True
            )

    @cached_property
    def compiled(self) -> Callable[..., list[np.ndarray]]:
        """The function of one draw, in the mode that was asked for."""
        function, self.is_compiled = self._function(self._mode), True
        return function

    @cached_property
    def _in_python(self) -> Any:
        """It has the rewrites that keep compiled code accurate. None if the graph hides steps."""
        rewrites = "fast_compile" if self._mode == "FAST_COMPILE" else "fast_run"
        mode = Mode("py", rewrites).excluding("fusion", "inplace", "cxx_only", "BlasOpt")
        if _hides_steps(self._inputs, self._outputs):
            return None
        with exclusively(cxx=""):
            function = self._function(mode.register((in2out(_write_out), _BEFORE_FUSION)))
        graph = function.maker.fgraph
        return None if _hides_steps(graph.inputs, graph.outputs) else function

    @cached_property
    def interpreter(self) -> Interpreter | None:
        """It takes the graph's inputs, and then the `shared_values`."""
        return self._in_python and Interpreter(self._in_python.maker.fgraph)

    def shared_values(self) -> list[Any]:
        """Return what the graph's `pm.Data` and the like hold now."""
        return [each.data for each in self._in_python.input_storage[len(self._inputs) :]]

    @cached_property
    def random(self) -> Callable[..., list[np.ndarray]]:
        """Backends draw differently from one seed, so here the graph alone decides the route."""
        function = self._in_python
        if function is None or any(map(loops_in_python, function.maker.fgraph.apply_nodes)):
            return self.compiled
        return np.errstate(all="ignore")(function.__call__)


_kept: WeakKeyDictionary[Tensor, dict[Hashable, Routes]] = WeakKeyDictionary()


def routes_for(rv: Tensor, inputs: list[Tensor], outputs: list[Tensor], mode: Any) -> Routes:
    """Return those of the same graph, if that variable has had it before."""
    kept, key = _kept.setdefault(rv, {}), (str(mode), fingerprint(inputs, outputs))
    found = kept.pop(key, None) or Routes(inputs, outputs, mode)
    kept[key] = found  # last, as the most recently used
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return found


class DrawFunction:
    """Evaluates a graph that is not random. Until it is compiled, it works out later draws too."""

    def __init__(self, routes: Routes, draws: int) -> None:
        self.routes, self.draws = routes, draws
        self._outputs: list[Value] = []
        self._numbers, self._draws_at_once = range(0), 1
        self._others: list[Any] = []
        self._shared: list[Any] = []

    def __call__(
        self,
        number: int | None,
        arguments: list[Any],
        by_draw: Mapping[int, np.ndarray],
    ) -> list[np.ndarray]:
        """Return the outputs for `arguments`, which are those of the draw `number`, if of any.

        `by_draw` has all draws of those that vary, by place.
        """
        routes = self.routes
        if routes.is_compiled or (interpreter := routes.interpreter) is None:
            return routes.compiled(*arguments)
        # Some callers write new values into the same arrays, so it is their contents that count.
        others = [(x.shape, x.tobytes()) for n, x in enumerate(arguments) if n not in by_draw]
        shared = routes.shared_values()
        if number is None or others != self._others or any(map(is_not, shared, self._shared)):
            self._numbers, self._draws_at_once = range(0), 1
        self._others, self._shared = others, shared
        if number not in self._numbers and not self._interpret(
            interpreter, number, arguments, by_draw
        ):
            return routes.compiled(*arguments)
        place = (number or 0) - self._numbers.start
        return [np.array(x[place] if varies else x, order="C") for x, varies in self._outputs]

    def _interpret(
        self,
        interpreter: Interpreter,
        number: int | None,
        arguments: list[Any],
        by_draw: Mapping[int, np.ndarray],
    ) -> bool:
        """Evaluate the block that begins at a draw, unless it is time to compile."""
        routes, first = self.routes, number or 0
        numbers = range(first, min(first + self._draws_at_once, self.draws))
        inputs = [Value(each, False) for each in (*arguments, *self._shared)]
        for place, values in by_draw.items() if number is not None else ():
            inputs[place] = Value(values[first : numbers.stop], True)
        try:
            with np.errstate(all="ignore"):
                self._outputs, seconds, largest = interpreter(inputs, len(numbers))
        except Exception:  # compiled code gives the result, or the error at the draw that has it
            return False
        routes.seconds_lost += seconds
        self._numbers = numbers if number is not None else range(0)
        self._draws_at_once = int(np.clip(_BLOCK_SIZE // largest, 1, _MOST_DRAWS))
        # A block of one draw that could have been larger says little of what the others will cost.
        is_typical = len(numbers) == self._draws_at_once
        to_come = is_typical * seconds * (self.draws - numbers.stop) / len(numbers)
        is_large = largest * self.draws >= _LARGE_RESULT
        price = COMPILING_SECONDS * len(interpreter.graph.apply_nodes)
        return not is_large and routes.seconds_lost + to_come < price
