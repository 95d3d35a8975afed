"""A first-order linear recurrence."""

import numpy as np

from pmhmm.kernels.runtime.arrays import Floats


def recurrence(shocks: Floats, slopes: Floats) -> tuple[Floats]:
    """Return x with x[t] = `slopes[t]` x[t − 1] + `shocks[t]`, from 0. All have shape (R,)."""
    if len(slopes) != len(shocks):
        raise ValueError("pmhmm: a recurrence needs one slope for each shock.")
    path, last = np.empty(len(shocks)), 0.0
    for t in range(len(shocks)):
        path[t] = last = shocks[t] + (slopes[t] * last if slopes[t] != 0.0 else 0.0)
    return (path,)
