"""exp(Q dt) for a generator Q, by uniformisation with scaling and squaring.

With λ the fastest rate of leaving, B = I + Q/λ is a transition matrix, and exp(Q dt) is
Σ xⁿ/n! Bⁿ at x = λ dt, with its rows normalised. No term is negative, so each entry is accurate
however small it is, and zeros stay zeros. Eigenvalues play no part. All the gaps of one Q share
the powers of B. Only the off-diagonal entries of Q are read.
"""

import math

import numpy as np

from pmhmm.kernels.numerics.matrix_products import add_product
from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined, jit, reordered

#: x is halved until it is below 1, at most this often. Beyond that the result is NaN.
SQUARINGS = 64
#: A state may be K - 1 jumps away. This many terms more leave a relative error below 1/19!.
EXTRA_TERMS = 20
#: λ is at least this, so that a Q of zeros has a B and a gradient.
SLOWEST = 1e-100


@jit
def _room(Q: Floats, dt: Floats) -> tuple[Floats, Floats, Floats]:
    """Return room for the powers of B, their coefficients, and the result after each squaring."""
    count, states, columns = Q.shape
    if states != columns or states == 0 or len(dt) != count:
        raise ValueError("pmhmm: Q must be square, and broadcast against dt.")
    terms = states + EXTRA_TERMS
    ladder = np.empty((SQUARINGS + 1, states, states))
    return np.empty((terms, states, states)), np.empty(terms), ladder


@inlined
def _clear(matrix: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0


@inlined
def halvings_of(x: float) -> int:
    """Return how often to halve x, or -1 if it is out of range."""
    if not 0.0 <= x < 2.0**SQUARINGS:
        return -1
    return 0 if x < 1.0 else math.frexp(x)[1]


@inlined
def fill_coefficients(x: float, states: int, out: Floats) -> int:
    """Write xⁿ/n! for as many terms as x <= 1 needs, and return their number."""
    out[0], terms, n = 1.0, len(out), 1
    while n < terms:
        out[n] = out[n - 1] * (x / n)
        if out[n] < 1e-17:
            terms = min(terms, n + states)
        n += 1
    return terms


@jit
def _prepare(Q: Floats, dt: Floats, powers: Floats, coefficients: Floats) -> tuple[float, int]:
    """Fill in the powers of B that the gaps need. Return λ, NaN for a wrong Q, and their number."""
    states, fastest, longest = len(Q), SLOWEST, 0.0
    for i in range(states):
        leaving = 0.0
        for j in range(states):
            if i != j:
                if not Q[i, j] >= 0.0:
                    return np.nan, 0
                leaving += Q[i, j]
        powers[1, i, i], fastest = leaving, max(fastest, leaving)
    for i in range(states):
        for j in range(states):
            powers[0, i, j] = i == j
            powers[1, i, j] = (fastest - powers[1, i, i] if i == j else Q[i, j]) / fastest
    for gap in dt:
        if gap > longest:
            longest = gap
    terms = fill_coefficients(min(1.0, fastest * longest), states, coefficients)
    for n in range(2, terms):
        _clear(powers[n])
        add_product(powers[n - 1], powers[1], powers[n])
    return fastest, terms


@inlined
def _normalise(P: Floats) -> None:
    for i in range(len(P)):
        total = 0.0
        for j in range(len(P)):
            total += P[i, j]
        for j in range(len(P)):
            P[i, j] /= total


@inlined
def _normalise_gradient(P: Floats, weights: Floats) -> None:
    for i in range(len(P)):
        mean = 0.0
        for j in range(len(P)):
            mean += weights[i, j] * P[i, j]
        for j in range(len(P)):
            weights[i, j] -= mean


@reordered
def _climb(x: float, halvings: int, powers: Floats, coefficients: Floats, ladder: Floats) -> int:
    """Fill `ladder[: halvings + 1]`, whose last is the result. Return the number of terms."""
    states = powers.shape[1]
    terms = fill_coefficients(math.ldexp(x, -halvings), states, coefficients)
    for i in range(states):
        for j in range(states):
            total = 0.0
            for n in range(terms):
                total += coefficients[n] * powers[n, i, j]
            ladder[0, i, j] = total
    _normalise(ladder[0])
    for level in range(halvings):
        _clear(ladder[level + 1])
        add_product(ladder[level], ladder[level], ladder[level + 1])
        _normalise(ladder[level + 1])  # or the rounding in a row's sum doubles at each level
    return terms


def exponentials(Q: Floats, dt: Floats) -> tuple[Floats]:
    """Return exp(Q[m] dt[m, t]), NaN if impossible. Shapes: (M, K, K), (M, T), (M, T, K, K)."""
    powers, coefficients, ladder = _room(Q, dt)
    states = Q.shape[1]
    P = np.empty((len(Q), dt.shape[1], states, states))
    for m in range(len(Q)):
        fastest, _ = _prepare(Q[m], dt[m], powers, coefficients)
        for t in range(dt.shape[1]):
            halvings = halvings_of(fastest * dt[m, t])
            if halvings >= 0:
                _climb(fastest * dt[m, t], halvings, powers, coefficients, ladder)
            for i in range(states):
                for j in range(states):
                    P[m, t, i, j] = ladder[halvings, i, j] if halvings >= 0 else np.nan
    return (P,)


@jit
def _descend(halvings: int, ladder: Floats, by_ladder: Floats) -> None:
    """Carry a gradient from `by_ladder[halvings]` down to `by_ladder[0]`."""
    for level in range(halvings, 0, -1):
        _normalise_gradient(ladder[level], by_ladder[level])
        _clear(by_ladder[level - 1])
        add_product(by_ladder[level], ladder[level - 1].T, by_ladder[level - 1])
        add_product(ladder[level - 1].T, by_ladder[level], by_ladder[level - 1])
    _normalise_gradient(ladder[0], by_ladder[0])


def exponentials_gradient(Q: Floats, dt: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the gradients of `exponentials` · `weights`. Q's diagonal follows the rest of it."""
    powers, coefficients, ladder = _room(Q, dt)
    states = Q.shape[1]
    if weights.shape != (len(Q), dt.shape[1], states, states):
        raise ValueError("pmhmm: the gradient needs one weight per entry.")
    by_Q, by_dt = np.zeros(Q.shape), np.zeros(dt.shape)
    by_powers, by_ladder = np.empty(powers.shape), np.empty(ladder.shape)
    for m in range(len(Q)):
        fastest, most = _prepare(Q[m], dt[m], powers, coefficients)
        for n in range(most):
            _clear(by_powers[n])
        for t in range(dt.shape[1]):
            halvings = halvings_of(fastest * dt[m, t])
            if halvings < 0:
                continue
            terms = _climb(fastest * dt[m, t], halvings, powers, coefficients, ladder)
            for i in range(states):
                for j in range(states):
                    by_ladder[halvings, i, j] = weights[m, t, i, j]
            _descend(halvings, ladder, by_ladder)
            scale, slope = math.exp(-math.ldexp(fastest * dt[m, t], -halvings)), 0.0
            for i in range(states):
                for j in range(states):
                    weight = by_ladder[0, i, j]
                    for n in range(terms):
                        by_powers[n, i, j] += scale * weight * coefficients[n]
                    for k in range(states):  # dP/dt = QP
                        if k != i:
                            slope += weight * Q[m, i, k] * (ladder[0, k, j] - ladder[0, i, j])
            by_dt[m, t] = math.ldexp(slope, -halvings)
        for n in range(most - 1, 1, -1):
            add_product(by_powers[n], powers[1].T, by_powers[n - 1])
            add_product(powers[n - 1].T, by_powers[n], by_powers[1])
        for i in range(states if most else 0):
            for j in range(states):
                by_Q[m, i, j] = (by_powers[1, i, j] - by_powers[1, i, i]) / fastest
    return by_Q, by_dt
