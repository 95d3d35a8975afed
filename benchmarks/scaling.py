"""Time and memory against T, and the time to start. Each case runs in a process of its own."""

import resource
import subprocess
import sys
import time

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


def measure(kind, steps):
    start = time.perf_counter()
    call = timing.gradient_call(build(kind, steps))
    call()
    ready = time.perf_counter() - start
    seconds = timing.seconds_per_call({kind: call}, rounds=30)[kind]
    print(ready, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def second_run(kind, steps):
    """The first run fills the disk caches."""
    for _ in range(2):
        output = subprocess.check_output([sys.executable, __file__, kind, str(steps)], text=True)
    return map(float, output.split())


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        timing.describe_machine()
        print(f"{'':8}{'T':>10}{'start, s':>10}{'gradient, us':>14}{'peak MB':>9}")
        for kind in ("pmhmm", "mixture"):
            for steps in (100, 1_000, 10_000, 100_000, 1_000_000):
                ready, seconds, memory = second_run(kind, steps)
                print(
                    f"{kind:8}{steps:>10,}{ready:>10.1f}{seconds * 1e6:>14,.0f}{memory:>9.0f}",
                    flush=True,
                )
