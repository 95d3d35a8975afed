"""Simulation-based calibration, and the coverage of forecast intervals: `make calibrate`.

It exits with an error if a right model fails, or if a wrong one passes.
"""

import argparse
import sys

import numpy as np
import nutpie
import xarray as xr
from problems import MISTAKES, PROBLEMS, build
from scipy import stats

import pmhmm

KEPT, THINNING, AHEAD, LEVELS = 79, 4, 5, (0.5, 0.9)
#: The chance that a right model fails any of its tests.
LEVEL = 0.01


def one_fit(problem, model, compiled, seed):
    """Return the truth's rank for each quantity, whether each interval held, and divergences."""
    truth, series = problem.simulate(np.random.default_rng(seed), problem.steps + AHEAD)
    y, future = series[: problem.steps], series[problem.steps :]
    options = {"chains": 1, "tune": 250, "draws": KEPT * THINNING, "target_accept": 0.85}
    idata = nutpie.sample(compiled.with_data(data=y), seed=seed + 1, progress_bar=False, **options)
    draws = xr.Dataset({name: idata.posterior[name][0, ::THINNING] for name in truth})
    with_truth = xr.Dataset(
        {name: (v.dims, np.concatenate([[truth[name]], v])) for name, v in draws.items()}
    )
    source = {"model": model, "observed": y, "progressbar": False}
    values = {name: np.reshape(v.values, (1 + KEPT, -1)) for name, v in with_truth.items()}
    terms = pmhmm.log_likelihood(with_truth, "one_step", **source).values
    values["log-likelihood"] = terms.sum(axis=-1, keepdims=True)
    ranks = {
        f"{name}[{n}]" if each.shape[1] > 1 else name: (column[1:] < column[0]).sum()
        for name, each in values.items()
        for n, column in enumerate(each.T)
    }
    # A value is in the central interval just if its cdf is.
    cdf = pmhmm.predictive(draws, AHEAD, **source).cdf(future).values
    held = {
        (level, step): abs(cdf[step - 1] - 0.5) < level / 2
        for level in LEVELS
        for step in (1, AHEAD)
    }
    return ranks, held, int(idata.sample_stats["diverging"].sum())


def uniformity(ranks):
    """Return a p-value from ten equal bins."""
    return stats.chisquare(np.bincount(np.array(ranks) * 10 // (1 + KEPT), minlength=10)).pvalue


def calibrate(name, fits, mistake=None):
    """Print one model's results, and return whether it passes."""
    problem = PROBLEMS[name]
    model = build(problem)
    compiled = nutpie.compile_pymc_model(build(problem, mistake) if mistake else model)
    ranks, held, diverged = zip(
        *(one_fit(problem, model, compiled, n) for n in range(fits)), strict=True
    )
    p_values = {key: uniformity([each[key] for each in ranks]) for key in ranks[0]}
    print(f"\n{name}, {mistake or 'as it is'}: {fits} fits, {sum(diverged)} divergences")
    print("  ranks, p:", ", ".join(f"{key} {p:.2g}" for key, p in p_values.items()))
    for level, step in held[0]:
        count = int(sum(each[level, step] for each in held))
        p_values[level, step] = p = stats.binomtest(count, fits, level).pvalue
        print(f"  {level:.0%} interval at step {step} holds {count / fits:.1%}, p {p:.2g}")
    passes = min(p_values.values()) > LEVEL / len(p_values)
    print("  passes" if passes else "  FAILS", flush=True)
    return passes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--fits", type=int, default=200)
    given = parser.parse_args()
    as_expected = [calibrate(name, given.fits) for name in given.names]
    if "HMM" in given.names:
        as_expected += [not calibrate("HMM", given.fits, mistake) for mistake in MISTAKES]
    sys.exit(not all(as_expected))
