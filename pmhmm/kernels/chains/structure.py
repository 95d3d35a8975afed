"""The seam between the recursions and a chain's structure.

A chain moves between M *cells*, and each cell emits as one of K *states*. One move, the matrix Γ,
is given by a row `theta` of W numbers. A structure is a named tuple that holds only what is fixed
when a model is built, and registers the functions below for its class.

`edges` defines the chain: log space, decoding, simulation and JAX work from it alone. The functions
on pointers are the same chain once more, written for speed, and serve the rescaled recursion.
A chain on a grid, where every cell leads to every cell, gives its edges' values by `log_row`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numba.extending import register_jitable

from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import by_structure, jit
from pmhmm.kernels.runtime.pointers import Pointer

Structure: TypeAlias = tuple[Any, ...]

#: The most steps that `add_gradient` is given at once.
BATCH = 32
#: If no move is rarer than this, no predicted probability comes near underflow.
SAFE_PROBABILITY = 1e-55
#: More than underflow can take from a backward vector, and too little to show in a result.
BACKWARD_FLOOR = 1e-200


class Edges(NamedTuple):
    """The E entries of Γ that may be non-zero, in order of `source`."""

    source: Integers  # (E,) the cell left
    target: Integers  # (E,) the cell entered
    factors: Integers  # (E, F) the entry is the product of these elements of theta; -1 is none
    state: Integers  # (M,) the state of each cell


class NoRows(NamedTuple):
    """Stands for any structure that `edges` alone defines."""

    unused: int


@register_jitable
def empty_edges(count: int, factors: int, cells: int) -> Edges:
    """Allocate a list of edges."""
    return Edges(
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty((count, factors), np.int64),
        np.empty(cells, np.int64),
    )


@jit
def all_safe(probabilities: Pointer, count: int) -> bool:
    """Whether none is below SAFE_PROBABILITY."""
    safe = True
    for place in range(count):
        safe &= probabilities[place] >= SAFE_PROBABILITY
    return safe


def inherit(child: type, parent: type, *functions: Any) -> None:
    """Give one structure some functions of another that has the same fields."""
    for function in functions:
        function.register(child)(function.dispatch(parent))


@by_structure
def sized(structure: Structure, states: int) -> Structure:
    """Complete a structure whose K was not known when the model was built."""
    return structure


@by_structure
def general(structure: Structure) -> Structure:
    """Return the same chain in a form that is not compiled anew for each size."""
    return structure


@by_structure
def dimensions(structure: Structure) -> tuple[int, int, int]:
    """Return K, M and W."""
    raise NotImplementedError


@by_structure
def edges(structure: Structure) -> Edges:
    """List the entries of Γ."""
    raise NotImplementedError


@by_structure
def is_logarithmic(structure: Structure) -> bool:
    """Whether `theta` and `init` arrive as logarithms, because they could underflow.

    The functions on pointers are given probabilities either way.
    """
    return False


@by_structure
def holds_probabilities(structure: Structure) -> bool:
    """Whether `theta` consists of probabilities, or their logarithms."""
    return True


@by_structure
def mixes(structure: Structure, table: Floats) -> bool:
    """Whether each cell leads to each cell with at least SAFE_PROBABILITY, under every move."""
    return False


@by_structure
def backward_pass_bounds_underflow(structure: Structure) -> bool:
    """Whether `pull_back` adds BACKWARD_FLOOR, so that the backward pass bounds what was lost."""
    return False


@by_structure
def has_rows(structure: Structure) -> bool:
    """Whether its edges are all pairs of cells, with no factors, and the next two are defined."""
    return False


@by_structure
def log_row(structure: Structure, theta: Pointer, source: int, out: Pointer) -> None:
    """Write log Γ[`source`] into `out`. Shapes: (W,), (M,)."""


@by_structure
def add_row_gradient(
    structure: Structure, theta: Pointer, source: int, logs: Pointer, flows: Pointer, out: Pointer
) -> None:
    """Add d(`flows` · `logs`)/d`theta` to `out`, where `logs` is that `log_row`."""


@by_structure
def in_registers(structure: Structure) -> bool:
    """Whether it has `lanes`, so that `machine.scratch` keeps its cells out of memory."""
    return False


@by_structure
def reads_by_step(structure: Structure) -> bool:
    """Whether it has so many states that their densities at one step had better be adjacent."""
    return False


@by_structure
def predict(structure: Structure, theta: Pointer, filtered: Pointer, out: Pointer) -> None:
    """Write `filtered` Γ into `out`. Shapes: (W,), (M,), (M,)."""
    raise NotImplementedError


@by_structure
def reverse(structure: Structure, table: Floats) -> Floats:
    """Arrange each row of `table`, (N, W), as `pull_back` likes to read it."""
    return table


@by_structure
def pull_back(structure: Structure, reverse_theta: Pointer, ahead: Pointer, out: Pointer) -> None:
    """Write Γ `ahead` into `out`. Shapes: (W,), (M,), (M,)."""
    raise NotImplementedError


@by_structure
def add_gradient(
    structure: Structure, theta: Pointer, filtered: Pointer, ahead: Pointer, n: int, out: Pointer
) -> None:
    """Add d(`filtered[t]` Γ `ahead[t]`)/d`theta` to `out`, for `n` steps that share `theta`.

    Shapes: (W,), (n, M), (n, M), (W,).
    """
    raise NotImplementedError


@by_structure
def multiply(structure: Structure, cells: Pointer, factor: float, out: Pointer) -> None:
    """Write `cells * factor` into `out`, which may be `cells`."""
    for m in range(dimensions(structure)[1]):
        out[m] = cells[m] * factor


@by_structure
def weigh(
    structure: Structure, cells: Pointer, density: Pointer, stride: int, out: Pointer
) -> float:
    """Write each cell times `density[state * stride]` into `out`, and return the sum."""
    raise NotImplementedError


@by_structure
def collect(structure: Structure, left: Pointer, right: Pointer, out: Pointer, stride: int) -> None:
    """Write the sum of `left * right` over each state's cells into `out[state * stride]`."""
    raise NotImplementedError


@by_structure
def row_source(structure: Structure) -> Structure:
    """Return what log space calls `log_row` on. Structures without rows then share its code."""
    return NoRows(0)
