"""How kernels receive many series: laid end to end, R rows in all.

log_emission  (K, R)        log density of each row in each state; 0 where a row is missing
table         (N, W)        the distinct moves, so that a broadcast is never copied
which         (S,) or (R,)  the row of `table` for each series, or for the move into each row
init          (S, M)        each series' distribution at its first row
starts        (S,)          each series' first row
"""

from typing import NamedTuple

from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.linking import compiled_apart

#: The most rows times cells in one variable. A gradient holds about four such arrays: 8 GB.
SIZE_LIMIT = 250_000_000
_TOO_LARGE = f"pmhmm: observations times states exceed the limit of {SIZE_LIMIT:,}."


class Series(NamedTuple):
    """Where one series lies."""

    number: int
    first: int
    steps: int
    move: int  # its first place in `which`
    move_stride: int  # 0 if one move serves every step


@inlined
def locate(number: int, which: Integers, starts: Integers, rows: int) -> Series:
    """Find a series by its number."""
    first = starts[number]
    steps = (starts[number + 1] if number + 1 < len(starts) else rows) - first
    if len(which) == len(starts):
        return Series(number, first, steps, number, 0)
    return Series(number, first, steps, first, 1)


@inlined
def move_into(series: Series, which: Integers, step: int) -> int:
    """Return the row of `table` that leads into a step."""
    return which[series.move + series.move_stride * step]


@compiled_apart
def check_panel(
    dimensions: tuple[int, int, int],
    states: int,
    rows: int,
    table: Floats,
    which: Integers,
    init: Floats,
    starts: Integers,
) -> int:
    """Refuse whatever would index out of range, and return the longest series' length."""
    expected_states, cells, width = dimensions
    if states < 1 or states != expected_states or table.shape[1] != width or init.shape[1] != cells:
        raise ValueError("pmhmm: the emission, P and init disagree on the number of states.")
    if rows * cells > SIZE_LIMIT:
        raise ValueError(_TOO_LARGE)
    if rows == 0 or len(starts) == 0:
        raise ValueError("pmhmm: the data are empty.")
    if len(init) != len(starts) or starts[0] != 0:
        raise ValueError("pmhmm: init does not have one distribution per series.")
    in_range = len(which) == len(starts) or len(which) == rows
    for place in range(len(which)):
        in_range &= (which[place] >= 0) & (which[place] < len(table))
    if not in_range:
        raise ValueError("pmhmm: P does not have one matrix per series or per observation.")
    longest = 0
    for number in range(len(starts)):
        steps = locate(number, which, starts, rows).steps
        if steps < 1:
            raise ValueError("pmhmm: a series is empty.")
        longest = max(longest, steps)
    return longest
