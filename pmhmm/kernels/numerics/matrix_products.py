"""Products of small square matrices, for which a call to BLAS costs more than the arithmetic."""

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats
from pmhmm.kernels.runtime.compilation import inlined


@inlined
def add_product(left: Floats, right: Floats, out: Floats) -> None:
    """Add `left @ right` to `out`. All are (K, K)."""
    states = len(out)
    for i in range(states):
        for j in range(states):
            total = out[i, j]
            for k in range(states):
                total += left[i, k] * right[k, j]
            out[i, j] = total


def running_products(P: Floats) -> tuple[Floats]:
    """Return P[0], P[0] P[1], and so on. Shapes: (N, L, K, K), (N, L, K, K)."""
    count, steps, states, columns = P.shape
    if states != columns or steps == 0:
        raise ValueError("pmhmm: P must hold at least one square matrix.")
    products, identity = np.zeros(P.shape), np.eye(states)
    for n in range(count):
        for t in range(steps):
            add_product(products[n, t - 1] if t else identity, P[n, t], products[n, t])
    return (products,)


def running_products_gradient(P: Floats, products: Floats, weights: Floats) -> tuple[Floats]:
    """Return d(`products` · `weights`)/dP. All are (N, L, K, K)."""
    if weights.shape != P.shape or products.shape != P.shape:
        raise ValueError("pmhmm: the gradient needs one weight per entry.")
    gradient, by_product, identity = np.zeros(P.shape), weights.copy(), np.eye(P.shape[2])
    for n in range(len(P)):
        for t in range(P.shape[1] - 1, -1, -1):
            before = products[n, t - 1] if t else identity
            add_product(before.T, by_product[n, t], gradient[n, t])
            if t:
                add_product(by_product[n, t], P[n, t].T, by_product[n, t - 1])
    return (gradient,)
