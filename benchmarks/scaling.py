"""Time and memory against T, beside `pm.Mixture`. Simulated data."""

import resource
import subprocess
import sys

import numpy as np
import pymc as pm
import timing

STATES = 3


def build(kind, steps):
    y = timing.simulated_series(STATES, steps)
    with pm.Model() as model:
        emission = pm.Normal.dist(*timing.normal_priors(STATES))
        if kind == "mixture":
            pm.Mixture("y", pm.Dirichlet("weights", np.ones(STATES)), emission, observed=y)
        else:
            import pmhmm

            pmhmm.HMM("y", timing.transition_prior(STATES), emission, observed=y)
    return model


def peak_memory(kind, steps):
    call = timing.gradient_call(build(kind, steps))
    for _ in range(6):
        call()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def in_a_new_process(kind, steps):
    output = subprocess.check_output([sys.executable, __file__, kind, str(steps)], text=True)
    return float(output)


def compare():
    timing.describe_machine()
    # A child reports its parent's peak memory if that is higher, so these come first.
    for kind in ("pmhmm", "mixture"):
        in_a_new_process(kind, 1_000)  # fills the disk caches
        small, large = (in_a_new_process(kind, n) for n in (1_000, 1_000_000))
        print(f"{kind}: a million steps add {large - small:.0f} MB")
    calls = {
        (kind, steps): timing.gradient_call(build(kind, steps))
        for steps in (100, 1_000, 10_000, 100_000, 1_000_000)
        for kind in ("pmhmm", "mixture")
    }
    for (kind, steps), seconds in timing.seconds_per_call(calls, burst=0.1).items():
        print(f"{kind:8} T = {steps:>9,}{seconds * 1e6:>10,.0f} us")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        peak_memory(sys.argv[1], int(sys.argv[2]))
    else:
        compare()
