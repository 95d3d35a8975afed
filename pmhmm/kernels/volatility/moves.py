"""The seam between the recursion for returns and the moves of their volatility.

A move may depend on the return before it. Each kind has a floor, as `truncation` describes, and a
general form in the terms of `structure`. Each has a field `is_trial`. The defaults here are those
of a `Lattice`.
"""

from typing import Any, NamedTuple

from pmhmm.kernels.chains import banded, truncation
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import by_structure
from pmhmm.kernels.runtime.pointers import Pointer
from pmhmm.kernels.volatility.returns import Return


class Step(NamedTuple):
    """One move, and the row that it leaves."""

    theta: Pointer  # a row of the table that `prepared` gives
    by_theta: Pointer
    row: Return
    kept: Pointer  # what `advance` leaves for the backward pass


@by_structure
def regimes_of(structure: Structure) -> int:
    """Return how many regimes there are. Each has the grid's points as adjacent cells."""
    return 1


@by_structure
def table_width(structure: Structure, cells: int) -> int:
    """Return the length of a row of the table."""
    return cells * cells


@by_structure
def size_of_room(structure: Structure, cells: int) -> int:
    """Return how many values `prepared` needs to work in."""
    return 0


@by_structure
def size_kept(structure: Structure, cells: int) -> int:
    """Return the size of `Step.kept`, which is 0 unless the move depends on the return."""
    return 0


@by_structure
def prepared(
    structure: Structure, cells: int, table: Floats, floor: float, differentiates: bool, room: Any
) -> tuple[Any, Floats]:
    """Return the *moves* that the next functions take, which have that `floor`, and their table."""
    return banded.as_band(cells, table, floor, differentiates)


@by_structure
def advance(moves: Any, step: Step, cells: Pointer, added: float, out: Pointer) -> None:
    """Write `cells` Γ + `added` into `out`, which has margins that may be overwritten."""
    banded.band_product(moves, step.theta, False, cells, added, out)


@by_structure
def add_reached(moves: Any, step: Step, visits: Pointer, room: Pointer, out: Pointer) -> None:
    """Add `visits` Γ to `out`, after `advance`. Both `room` and `out` have margins."""
    advance(moves, step, visits, 0.0, room)
    for m in range(moves.states):
        out[m] += room[m]


@by_structure
def retreat(
    moves: Any,
    step: Step,
    filtered: Pointer,
    ahead: Pointer,
    added: float,
    weight: float,
    out: Pointer,
) -> float:
    """Write Γ `ahead` + `added` into `out`. Return the move's gradient for the row's residual.

    `weight` is the series'. If the step keeps anything, `ahead` has margins of zeros, and the
    step's other gradients are added too.
    """
    banded.band_product(moves, step.theta, True, ahead, added, out)
    return 0.0


@by_structure
def add_gradient(moves: Any, step: Step, filtered: Pointer, ahead: Pointer, n: int) -> None:
    """Add what `retreat` left out of the gradient, for `n` steps that share a move."""
    banded.add_flows(moves, step.theta, filtered, ahead, step.row.width, n, step.by_theta)


@by_structure
def table_gradient(moves: Any, table: Floats, gradient: Floats) -> Floats:
    """Turn the gradient for the table that `prepared` gave into that for the original."""
    return truncation.unfloored_gradient(moves, table, gradient)


@by_structure
def general_form(
    structure: Structure, cells: int, table: Floats, which: Integers, scores: Floats, is_felt: Any
) -> tuple[Structure, Floats, Integers]:
    """Return the same chain for the general recursions.

    `which`, (R,), is the move into each row. If steps keep anything, `scores`, (R, K), are those
    of the row before, and `is_felt`, (R,), says whether that was observed.
    """
    return structure, table, which


@by_structure
def from_general_gradient(
    structure: Structure,
    cells: int,
    table: Floats,
    which: Integers,
    scores: Floats,
    is_felt: Any,
    gradient: Floats,
) -> tuple[Floats, Floats]:
    """Turn the gradient for the general table into those for `table` and `scores`."""
    return gradient, scores
