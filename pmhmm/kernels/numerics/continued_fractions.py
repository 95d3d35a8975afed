"""The continued fractions in the tails of the beta and gamma distributions, with derivatives."""

import cmath

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats, Integers
from pmhmm.kernels.runtime.compilation import inlined, jit

#: Which tail: below x of Beta(a, b); below x of Gamma(a); above x of Gamma(a).
BETA, LOWER_GAMMA, UPPER_GAMMA = 0, 1, 2
_STEP = 1e-40  # a step along the imaginary axis gives a derivative with no subtraction
_MOST_TERMS = 200_000  # the need grows as the root of a and b


@inlined
def _numerator(kind: int, n: int, a: complex, b: complex, x: complex) -> complex:
    m = n // 2
    if kind == UPPER_GAMMA:
        return (m + 1 - a) / x if n % 2 else m / x
    if kind == BETA:
        x = x * (a + b + m if n % 2 else b - m)
    return (-(a + m) if n % 2 else m + 0j) * x / ((a + n - 1) * (a + n))


@jit
def _log_fraction(kind: int, a: complex, b: complex, x: complex) -> complex:
    """Return log 1 / (1 + d₁ / (1 + d₂ / ...)), by Lentz's method."""
    value, upper, lower, settled = 1 + 0j, 1 + 0j, 0j, 0
    for n in range(1, _MOST_TERMS):
        d = _numerator(kind, n, a, b, x)
        upper, lower = 1 + d / upper, 1 / (1 + d * lower)
        change = upper * lower
        value *= change
        is_still = abs(change.real - 1) < 1e-15 and abs(change.imag) <= 1e-14 * (
            abs(value.imag / value.real) + abs(upper.imag / upper.real) + 1e-6 * _STEP
        )
        settled = settled + 1 if is_still else 0
        if settled == 2 or not np.isfinite(value):
            return -cmath.log(value)
    return np.nan + 0j


def log_fractions(kinds: Integers, points: Floats) -> tuple[Floats, Floats]:
    """Return each log fraction, (R,), and its derivatives. `points` holds a, b and x: (R, 3)."""
    if points.shape != (len(kinds), 3):
        raise ValueError("pmhmm: each fraction needs three numbers.")
    values, slopes = np.full(len(kinds), np.nan), np.zeros(points.shape)
    for r in range(len(kinds)):
        a, b, x = points[r, 0], points[r, 1], points[r, 2]
        if not (0 < a < np.inf and 0 < b < np.inf and 0 < x < np.inf):
            continue
        for n in range(3):
            if n != 1 or kinds[r] == BETA:
                step = 1j * _STEP * points[r, n]
                moved = a + step * (n == 0), b + step * (n == 1), x + step * (n == 2)
                found = _log_fraction(kinds[r], *moved)
                values[r], slopes[r, n] = found.real, found.imag / step.imag
    return values, slopes
