"""Data with many columns are cut into blocks of rows, (blocks, columns × ROWS).

A pass over them then reads memory in order, and its inner loop is over time. The last row is
repeated to fill the last block.
"""

from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined
from pmhmm.kernels.runtime.pointers import Pointer, address, shifted

ROWS = 128


@inlined
def check_blocks(blocks: Floats, rows: int, columns: int) -> None:
    """Refuse whatever would index out of range."""
    if blocks.shape != ((rows + ROWS - 1) // ROWS, columns * ROWS) or columns < 1:
        raise ValueError("pmhmm: the emission and the data disagree on the number of channels.")


@inlined
def read_block(by_state: Floats, first: int, count: int, out: Pointer) -> None:
    """Copy `count` rows of each state, (K, R), from row `first` on, and pad them with zeros."""
    states, rows = by_state.shape
    size = min(count, rows - first)
    for k in range(states):
        source, own = shifted(address(by_state), k * rows + first), shifted(out, k * count)
        for t in range(size):
            own[t] = source[t]
        for t in range(size, count):
            own[t] = 0.0
