"""A `scan` whose step is a graph that already exists."""

from collections.abc import Sequence
from typing import Any

import pytensor
from pymc.pytensorf import collect_default_updates
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.scan.utils import until
from pytensor.tensor.random.type import RandomType

from pmhmm._compat.versions import new_rng, scan_mode
from pmhmm.ops.graphs.layout import Tensor, frontier, substituted


def scan_graph(
    carried: tuple[Tensor, Tensor, Tensor],
    sequences: dict[Tensor, Tensor],
    *,
    steps: Any = None,
    done: Tensor | None = None,
    made_before: Sequence[Tensor] = (),
) -> Tensor:
    """Return the carried value after each step.

    `carried` is its first value, its placeholder, and its next value in terms of that and of the
    keys of `sequences`. Random values in that graph are drawn anew at each step, except those among
    the ancestors of `made_before`. The loop ends early once `done` holds.
    """
    first, before, after = carried
    outputs, changing = [after] if done is None else [after, done], [*sequences, before]
    old, inside = set(ancestors(made_before)), set(changing)
    for node in io_toposort(changing, outputs):
        draws = any(isinstance(v.type, RandomType) for v in node.inputs) and made_before
        if inside.intersection(node.inputs) or (draws and node.outputs[0] not in old):
            inside.update(node.outputs)
    # What does not change is passed in, so that the model's variables stay in the outer graph.
    leaves = [v for v in frontier(outputs, set(ancestors(outputs)) - inside) if v not in changing]
    generators = [v for v in leaves if isinstance(v.type, RandomType)]
    passed = [v for v in leaves if v not in generators]

    def body(*inputs: Any) -> Any:
        swaps = dict(zip([*changing, *generators, *passed], inputs, strict=True))
        value, *stop = substituted(outputs, swaps)
        updates = collect_default_updates([value], inputs=inputs, must_be_shared=False)
        results = [value, *(updates[swaps[rng]] for rng in generators)]
        return (results, until(stop[0])) if stop else results

    results = pytensor.scan(
        body,
        list(sequences.values()),
        [first, *(new_rng() for _ in generators)],
        passed,
        n_steps=steps,
        strict=True,
        mode=scan_mode(),
        return_updates=False,
    )
    return results[0] if generators else results
