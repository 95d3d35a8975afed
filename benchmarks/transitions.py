"""`continuous_time` against PyTensor's expm: value and gradient, for 10,000 distinct gaps."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from timing import describe_machine, report, seconds_per_call

from pmhmm.transitions import continuous_time

STEPS = 10_000


def in_blockwise(Q, dt):
    return pt.linalg.expm(Q * dt[:, None, None])


def in_scan(Q, dt):
    return pytensor.scan(
        lambda gap, Q: pt.linalg.expm(Q * gap), dt, non_sequences=Q, return_updates=False
    )


def gradient_call(exponential, rates, dt, weights):
    """Return a call that gives Σ weights × P, and its gradient for the rates."""
    free, identity = pt.tensor(shape=rates.shape), np.eye(rates.shape[-1])
    moves = free * (1 - identity)
    P = exponential(moves - identity * moves.sum(axis=-1, keepdims=True), pt.constant(dt))
    total = (P * weights).sum()
    function = pytensor.function([free], [total, pytensor.grad(total, free)])
    return lambda: function(rates)


def compare(title, rates):
    rng = np.random.default_rng(0)
    dt, weights = rng.exponential(size=STEPS), rng.random((STEPS, *rates.shape[-2:]))
    ways = {"pmhmm": continuous_time, "expm in a Blockwise": in_blockwise}
    if rates.ndim == 2:
        ways["expm in a scan"] = in_scan
    calls = {name: gradient_call(way, rates, dt, weights) for name, way in ways.items()}
    ours = calls["pmhmm"]()[1].copy()
    for name, call in calls.items():
        error = np.abs(call()[1] - ours).max() / np.abs(ours).max()
        if not error < 1e-8:
            print(f"The gradient of {name} differs from pmhmm's by {error:.1g} of the largest.")
    report(title, seconds_per_call(calls, rounds=5))


if __name__ == "__main__":
    describe_machine()
    rng = np.random.default_rng(1)
    for states in (2, 3, 5, 10):
        compare(f"{states} states", rng.random((states, states)))
    compare("3 states, rates from 1e-4 to 1e4", np.logspace(-4, 4, 9).reshape(3, 3))
    compare("3 states, a generator for each row", rng.random((STEPS, 3, 3)))
