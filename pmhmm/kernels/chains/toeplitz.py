"""A faster product for a band whose entries are u_i exp(−κ (j − i)²) w_j.

The moves of a normal autoregression on an even grid have that form. The product is then a
convolution with one short symmetric bell, and reads no matrix. The form is recognised in the
numbers, so it serves however the moves were written.

`factors` holds the bell's reach, or 0 if the form does not fit, and then u, w and the bell.
"""

from typing import Any

from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, keep_rolled, shifted, stack_room
from pmhmm.kernels.runtime.registers import REGISTER
from pmhmm.kernels.runtime.simd import EIGHT, dot_of_four, filled, load, padded, store, windows

_WIDE = len(EIGHT)
_MOST_CELLS, _MOST_REACH = 4096, 128
# A move whose sd is about one cell, as on most grids, has this reach. Its windows fit in registers
# only if those are wide.
_NARROW = 12 if len(REGISTER) == _WIDE else 0
_room = stack_room(_MOST_CELLS + 2 * _MOST_REACH)
# Relative to an entry's logarithm; the rounding in a table of them is not far below.
_TOLERANCE = 1e-13
# With larger logarithms of factors, a product could lose what the floor does not cover.
_MOST_LOG = 140.0


@inlined
def size_of_factors(states: int) -> int:
    """Return how many values `factorise` writes."""
    return _WIDE + 3 * padded(states)


@inlined
def _parts(factors: Pointer, states: int) -> tuple[Pointer, Pointer, Pointer]:
    """Return u, w, and the bell at distances 1, 2, ..."""
    u, length = shifted(factors, _WIDE), padded(states)
    return u, shifted(u, length), shifted(u, 2 * length)


@jit
def factorise(logs: Pointer, states: int, least: float, most_reach: int, factors: Pointer) -> None:
    """Try to fit every entry of log Γ up to the last diagonal that has one of at least `least`."""
    factors[0] = 0.0
    (u, w, bell), diagonal = _parts(factors, states), states + 1
    middle = shifted(logs, (states // 2 - 1) * diagonal)
    kappa = (middle[0] + middle[diagonal] - middle[1] - middle[states]) / 2
    w[0] = 0.0
    for j in range(1, states):
        w[j] = w[j - 1] + (logs[(j - 1) * diagonal + 1] - logs[(j - 1) * diagonal] + kappa)
    fits, reach = states <= _MOST_CELLS, 1
    for i in range(states):
        u[i] = logs[i * diagonal] - w[i]
        fits &= max(abs(u[i]), abs(w[i])) < _MOST_LOG
    for d in range(1, states):
        matters, fall = False, -kappa * d * d
        fits &= abs(fall) < _MOST_LOG and d <= min(most_reach, _MOST_REACH)
        for i in range(states - d):
            up, down = logs[i * diagonal + d], logs[i * diagonal + d * states]
            matters |= not (up < least and down < least)
            fits &= abs((u[i] + w[i + d] + fall) - up) < _TOLERANCE * (1 + abs(up))
            fits &= abs((u[i + d] + w[i] + fall) - down) < _TOLERANCE * (1 + abs(down))
        if (matters or d == 1) and not fits:
            return
        reach = d if matters else reach
    for i in range(states):
        u[i], w[i] = fast_exp(u[i]), fast_exp(w[i])
    for d in range(1, padded(states) + 1):
        bell[d - 1] = fast_exp(-kappa * d * d) if d <= reach else 0.0
    factors[0] = reach


@inlined
def has_factors(factors: Pointer) -> bool:
    """Whether the form fitted."""
    return factors[0] > 0.0


@inlined
def _scaled_block(cells: Pointer, factors: Pointer, first: int, states: int) -> Any:
    if first >= states:
        return filled(0.0, EIGHT)
    return load(shifted(cells, first), EIGHT) * load(shifted(factors, first), EIGHT)


@inlined
def _finish(sums: Any, factors: Pointer, first: int, added: float, out: Pointer) -> None:
    store(shifted(out, first), sums * load(shifted(factors, first), EIGHT) + added)


@inlined
def _convolve_narrow(
    factors: Pointer, states: int, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    """Shift each block once, and keep it in registers for the four blocks that it reaches."""
    (u, w, b), zero = _parts(factors, states), filled(0.0, EIGHT)
    before, after = (w, u) if backwards else (u, w)
    own = _scaled_block(cells, before, 0, states)
    following = _scaled_block(cells, before, _WIDE, states)
    # These start in the second block below, in the one below, in this one and in the one above.
    v, x, y = windows(zero, zero), windows(zero, own), windows(own, following)
    for first in range(0, states, _WIDE):
        keep_rolled()
        own, following = following, _scaled_block(cells, before, first + 2 * _WIDE, states)
        z = windows(own, following)
        sums = y[0] + dot_of_four(x[7] + y[1], x[6] + y[2], x[5] + y[3], x[4] + y[4], b)
        if factors[0] > 4:
            middle = dot_of_four(x[3] + y[5], x[2] + y[6], x[1] + y[7], x[0] + own, shifted(b, 4))
            far = dot_of_four(v[7] + z[1], v[6] + z[2], v[5] + z[3], v[4] + z[4], shifted(b, 8))
            sums = sums + (middle + far)
        _finish(sums, after, first, added, out)
        v, x, y = x, y, z


@inlined
def convolve(
    factors: Pointer, states: int, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    """Write `cells` Γ, or if `backwards` Γ `cells`, into `out`, with `added` in each cell."""
    reach, (u, w, bell) = int(factors[0]), _parts(factors, states)
    if reach <= _NARROW and states > _WIDE and states % _WIDE == 0:
        _convolve_narrow(factors, states, backwards, cells, added, out)
        return
    before, after = (w, u) if backwards else (u, w)
    scaled, last = shifted(_room(), _MOST_REACH), states - _WIDE
    for d in range(0, reach, _WIDE):
        store(shifted(scaled, -_WIDE - d), filled(0.0, EIGHT))
        store(shifted(scaled, states + d), filled(0.0, EIGHT))
    for block in range(0, states, _WIDE):
        j = min(block, last)
        store(shifted(scaled, j), load(shifted(cells, j), EIGHT) * load(shifted(before, j), EIGHT))
    for block in range(0, states, _WIDE):
        j = min(block, last)
        near = left = right = load(shifted(scaled, j), EIGHT)
        far = filled(0.0, EIGHT)
        for d in range(0, reach, _WIDE):
            far_left = load(shifted(scaled, j - d - _WIDE), EIGHT)
            far_right = load(shifted(scaled, j + d + _WIDE), EIGHT)
            below, above = windows(far_left, left), windows(right, far_right)
            a = (below[7] + above[1]) * bell[d] + (below[5] + above[3]) * bell[d + 2]
            near = near + (below[4] + above[4]) * bell[d + 3] + (below[6] + above[2]) * bell[d + 1]
            far = far + a
            if d + 4 >= reach:
                break
            a = (far_left + far_right) * bell[d + 7] + (below[1] + above[7]) * bell[d + 6]
            b = (below[2] + above[6]) * bell[d + 5] + (below[3] + above[5]) * bell[d + 4]
            near, far, left, right = near + a, far + b, far_left, far_right
        _finish(near + far, after, j, added, out)
