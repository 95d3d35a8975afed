"""The steps of the log-space recursion for a structure that has rows, in loops that vectorise."""

import numpy as np

from pmhmm.kernels.chains import structure as seam
from pmhmm.kernels.chains.structure import Structure
from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.numerics.transposition import transpose
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import jit
from pmhmm.kernels.runtime.pointers import address, shifted

_RUN = 32  # terms that are skipped together
_NEGLIGIBLE = -50.0  # the log of a term against the largest in its sum


@jit
def fill_rows(
    chain: Structure, cells: int, theta: Floats, matrix: Floats, transposed: Floats
) -> None:
    """Write log Γ and its transpose, each as (M²,)."""
    for i in range(cells):
        seam.log_row(chain, address(theta), i, shifted(address(matrix), i * cells))
    transpose(address(matrix), cells, cells, cells, address(transposed), cells)


@jit
def largest(logs: Floats, matrix: Floats, out: Floats) -> None:
    """Write the largest over i of `logs[i] + matrix[i, j]`."""
    cells, best = len(logs), address(out)
    for j in range(cells):
        best[j] = -np.inf
    for i in range(cells):
        row, start = shifted(address(matrix), i * cells), logs[i]
        for j in range(cells):
            best[j] = start + row[j] if start + row[j] > best[j] else best[j]


@jit
def total(logs: Floats, matrix: Floats, largest_terms: Floats, out: Floats) -> None:
    """Write the log-sum-exp over i of `logs[i] + matrix[i, j]`."""
    cells = len(logs)
    for j in range(cells):
        out[j] = 0.0
        if largest_terms[j] == -np.inf:
            largest_terms[j] = 0.0
    for first in range(0, cells, _RUN):
        count = min(_RUN, cells - first)
        best, sums = shifted(address(largest_terms), first), shifted(address(out), first)
        for i in range(cells):
            row, start, matters = shifted(address(matrix), i * cells + first), logs[i], False
            for j in range(count):
                matters |= not start + row[j] - best[j] < _NEGLIGIBLE
            if matters:
                for j in range(count):
                    sums[j] += fast_exp(start + row[j] - best[j])
    for j in range(cells):
        out[j] = largest_terms[j] + np.log(out[j])


@jit
def add_gradient(
    chain: Structure,
    theta: Floats,
    matrix: Floats,
    logs: tuple[Floats, Floats, Floats],
    weight: float,
    out: Floats,
) -> None:
    """Add one step's gradient. `logs` are the filtered vector before it, Γ `ahead`, and `ahead`."""
    before, future, ahead = logs
    cells = len(before)
    room = np.empty(cells)
    for i in range(cells):
        if not before[i] + future[i] > 2 * _NEGLIGIBLE:
            continue
        row, start, after = shifted(address(matrix), i * cells), before[i], address(ahead)
        for j in range(cells):
            # The sum is a log probability, which at absurd parameters can round to over 0.
            room[j] = weight * fast_exp(min(start + row[j] + after[j], 1.0))
        seam.add_row_gradient(chain, address(theta), i, row, address(room), address(out))
    room[0] = 0.0  # keeps it allocated while its address is in use
