"""A faster product for a band whose entries are u_i exp(−κ (j − i)²) w_j.

The moves of a normal autoregression on an even grid have that form. The product is then a
convolution with one short symmetric bell, and reads no matrix. The form is recognised in the
numbers, so it serves however the moves were written.

`factors` holds the bell's reach, or 0 if the form does not fit, and then u, w and the bell.
"""

from pmhmm.kernels.numerics.exponential import fast_exp
from pmhmm.kernels.runtime.compilation import inlined, jit
from pmhmm.kernels.runtime.pointers import Pointer, shifted, stack_room
from pmhmm.kernels.runtime.simd import EIGHT, filled, load, padded, store, windows

_WIDE = len(EIGHT)
_MOST_CELLS, _MOST_REACH = 4096, 128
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
def convolve(
    factors: Pointer, states: int, backwards: bool, cells: Pointer, added: float, out: Pointer
) -> None:
    """Write `cells` Γ, or if `backwards` Γ `cells`, into `out`, with `added` in each cell."""
    reach, (u, w, bell) = int(factors[0]), _parts(factors, states)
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
        store(shifted(out, j), (near + far) * load(shifted(after, j), EIGHT) + added)
