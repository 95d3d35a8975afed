"""Compiled functions, kept by what their graphs compute and so never mistaken for one another."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes

from pmhmm.ops.graphs.fingerprints import fingerprint
from pmhmm.ops.graphs.layout import Tensor

_MOST_KEPT = 64  # for each variable, so that a service with data of ever new shapes stays small


class Compiled(NamedTuple):
    """A function, and the random generators in it."""

    function: Callable[..., list[np.ndarray]]
    generators: list[Any]


_kept: WeakKeyDictionary[Tensor, dict[Hashable, Compiled]] = WeakKeyDictionary()


def compiled_for(rv: Tensor, inputs: list[Tensor], outputs: list[Tensor], mode: Any) -> Compiled:
    """Compile a graph, unless the same one has been compiled for that variable before."""
    kept, key = _kept.setdefault(rv, {}), (str(mode), fingerprint(inputs, outputs))
    found = kept.pop(key, None)
    if found is None:
        with pm.Model(model=None):  # or else PyMC reads `check_bounds` from the model in context
            function = pm.compile(
                inputs, outputs, mode=mode, on_unused_input="ignore", trust_input=True
            )
        found = Compiled(function, find_rng_nodes(outputs))
    kept[key] = found  # last, as the most recently used
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return found
