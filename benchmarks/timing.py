"""Shared by the benchmarks: compiled gradients, and timing that is fair on a noisy machine."""

import platform
import time
from importlib.metadata import version
from statistics import median

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection


def describe_machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba"))
    print(f"{platform.machine()}, Python {platform.python_version()}, {packages}\n")


def gradient_call(model, **compile_options):
    """Return a call of the logp and gradient that PyMC's NUTS uses, at the initial point."""
    function = model.logp_dlogp_function(ravel_inputs=True, **compile_options)._pytensor_function
    function.trust_input = True
    point = DictToArrayBijection.map(model.initial_point()).data
    return lambda: function(point)


def seconds_per_call(calls, rounds=15, burst=0.05):
    """Return each call's median time. They take turns, so all see the same background load."""
    samples = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            count, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < burst:
                call()
                count += 1
            samples[name].append(elapsed / count)
    return {name: median(times) for name, times in samples.items()}


def report(title, seconds, ours="pmhmm"):
    print(title)
    for name, value in seconds.items():
        print(f"  {name:<36}{value * 1e6:>12,.0f} us{value / seconds[ours]:>9.2f} x")
    print(flush=True)


def sticky(states):
    return 0.9 * np.eye(states) + 0.1 / states


def simulated_series(states, steps, seed=0):
    """Normal emissions with means 0, 2, 4, ... and unit variance."""
    rng = np.random.default_rng(seed)
    switches = np.cumsum(rng.random(steps) < 0.1)
    return rng.normal(2.0 * rng.integers(states, size=switches[-1] + 1)[switches])


def normal_priors(states):
    mu = pm.Normal("mu", 2.0 * np.arange(states), 3)
    return mu, pm.HalfNormal("sigma", 1, shape=states)


def transition_prior(states):
    return pm.Dirichlet("P", a=10 * states * sticky(states))
