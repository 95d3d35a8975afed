"""How often a fit ends in the best mode: `pmhmm.sample`, plain `pm.sample`, and hmmlearn.

All data are simulated, with T = 1,000. The best mode is the highest from a search four times as
long, together with a climb from the true parameters. The whole run takes hours; see `--help`.
"""

import argparse
import time
import warnings
from functools import cache
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from hmmlearn import hmm
from timing import describe_machine

import pmhmm
from pmhmm.fitting.modes.guide import Guide
from pmhmm.fitting.modes.search import Search
from pmhmm.fitting.modes.surface import layout_of
from pmhmm.fitting.samplers import NutpieSampler

T = 1000
CASES = ("normal-3", "normal-5", "normal-8", "poisson-4", "mvnormal-4", "covariate-3", "hsmm-3")


def simulate(case, seed):
    """Return the data and the true parameters."""
    (kind, states), rng = (case.split("-")[0], int(case[-1])), np.random.default_rng(seed)
    P = 0.85 * np.eye(states) + 0.15 * rng.dirichlet(np.ones(states), states)
    x, truth = np.sin(np.arange(T) / 25), {"P": P}
    off = ~np.eye(states, dtype=bool)
    moves = np.tile(P, (T, 1, 1))
    if kind == "covariate":
        base, slope = np.log(P / P.diagonal()[:, None]), rng.normal(0, 0.7, P.shape) * off
        moves = np.exp(base + slope * x[:, None, None])
        truth = {n: v[off].reshape(states, -1) for n, v in {"base": base, "slope": slope}.items()}
    path = [rng.integers(states)]
    if kind == "hsmm":
        stay, jump = rng.uniform(4, 12, states), P * off / (P * off).sum(axis=1, keepdims=True)
        truth = {"stay": stay, "jump": jump[off].reshape(states, -1)}
        while len(path) < T:
            state = rng.choice(states, p=jump[path[-1]])
            path += [state] * (1 + rng.poisson(stay[state]))
    while len(path) < T:
        row = moves[len(path), path[-1]]
        path.append(rng.choice(states, p=row / row.sum()))
    path, channels = np.array(path[:T]), 2 if kind == "mvnormal" else 1
    mu = rng.uniform(1.5, 4, (states, channels)).cumsum(axis=0)
    if kind == "poisson":
        rate = (mu[:, 0] / 2) ** 2 + 0.5
        return {"y": rng.poisson(rate[path])}, truth | {"rate": rate}
    mu[:, 1:], sigma = rng.permutation(mu[:, 1:]), rng.uniform(0.4, 1.2, (states, channels))
    y = rng.normal(mu[path], sigma[path])
    mu, sigma, y = (mu - y.mean(0)) / y.std(0), sigma / y.std(0), (y - y.mean(0)) / y.std(0)
    if kind == "mvnormal":
        roots = {f"root_{k}": np.array([a, 0, b]) for k, (a, b) in enumerate(sigma)}
        return {"y": y}, truth | roots | {"mu": mu}
    return {"y": y[:, 0]}, truth | {"mu": mu[:, 0], "sigma": sigma[:, 0]}


def build(case, y):
    kind, states = case.split("-")[0], int(case[-1])
    with pm.Model() as model:
        y = pm.Data("data", y)
        if kind == "poisson":
            emission = pm.Poisson.dist(pm.LogNormal("rate", 2, 1.5, shape=states))
        elif kind == "mvnormal":
            scale = {"n": 2, "eta": 2, "sd_dist": pm.HalfNormal.dist(), "store_in_trace": False}
            roots = [pm.LKJCholeskyCov(f"root_{k}", **scale)[0] for k in range(states)]
            emission = pm.MvNormal.dist(
                pm.Normal("mu", 0, 2, shape=(states, 2)), chol=pt.stack(roots)
            )
        else:
            mu, sigma = pm.Normal("mu", 0, 2, shape=states), pm.HalfNormal("sigma", shape=states)
            emission = pm.Normal.dist(mu, sigma)
        if kind == "hsmm":
            dwell = pmhmm.dwell.poisson(pm.LogNormal("stay", 2, 1, shape=states))
            jump = pm.Dirichlet("jump", np.ones((states, states - 1)))
            pmhmm.HSMM("y", dwell, emission, jump=jump, sizes=25, observed=y)
            return model
        if kind == "covariate":
            base = pm.Normal("base", -2, 2, shape=(states, states - 1))
            slope = pm.Normal("slope", shape=(states, states - 1))
            P = pmhmm.transitions.from_logits(
                base + slope * np.sin(np.arange(T) / 25)[:, None, None]
            )
        else:
            P = pm.Dirichlet("P", np.ones((states, states)))
        pmhmm.HMM("y", P, emission, observed=y)
    return model


_compile = cache(nutpie.compile_pymc_model)


def compiled_once():
    """Return a context in which a model is not compiled again for new data, for untimed fits."""

    def with_new_data(model, **_):
        return _compile(model).with_data(data=model["data"].get_value())

    return mock.patch.object(nutpie, "compile_pymc_model", with_new_data)


class Judge:
    """Knows a data set's best mode, and whether some draws or estimates lead up to it."""

    def __init__(self, model, truth):
        self.model, self.rng = model, np.random.default_rng(0)
        layout = layout_of(model, self.rng)
        self.surface = NutpieSampler(layout, {}).surface
        search = Search(self.surface, Guide(layout), self.rng, lambda peak: False)
        search.climb_from(layout_of(model, self.rng, truth).origin)
        search.run(effort=4)
        self.best = search.peaks[0].height

    def leads_to_best(self, values):
        start = layout_of(self.model, self.rng, values).origin
        return self.surface.climb(start).height > self.best - 0.1

    def accepts(self, idata):
        names = [rv.name for rv in self.model.free_RVs]
        with np.errstate(all="ignore"):
            r_hat = az.rhat(idata, var_names=names)
        if max(float(r_hat[name].max()) for name in names) >= 1.01:
            return False
        return self.leads_to_best(
            {n: idata.posterior[n].mean(("chain", "draw")).values for n in names}
        )


def timed(fit):
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = fit()
    warned = any(each.category.__name__ == "PmhmmWarning" for each in caught)
    return result, time.perf_counter() - began, warned


def by_hmmlearn(y, states, seed):
    fits = [
        hmm.GaussianHMM(
            states, n_iter=500, tol=1e-4, implementation="scaling", random_state=seed + n
        ).fit(y[:, None])
        for n in range(10)
    ]
    best = max(fits, key=lambda fit: fit.score(y[:, None]))
    P = 0.999 * best.transmat_ + 0.001 / states
    return {"P": P, "mu": best.means_[:, 0], "sigma": np.sqrt(best.covars_.ravel())}


def options_for(model, case, seed):
    """Give the model a data set. Return the samplers' options, and the true parameters."""
    data, truth = simulate(case, seed)
    pm.set_data({"data": data["y"]}, model)
    return {"model": model, "chains": 4, "progressbar": False, "random_seed": seed}, truth


def plain_sample(options):
    return pm.sample(nuts_sampler="nutpie", tune=1000, **options)


def outcomes(model, case, seed, with_peers):
    options, truth = options_for(model, case, seed)
    judge = Judge(model, truth)
    idata, _, warned = timed(lambda: pmhmm.sample(**options))
    good = judge.accepts(idata)
    row = {"good": good, "warned": warned, "bad and silent": not (good or warned)}
    row["diagnose objects"] = not (report := pmhmm.diagnose(idata, model=model)).ok
    if warned or not (good and report.ok):
        print(f"  {case}, set {seed}: {row}", *report.problems, sep="\n    ", flush=True)
    if with_peers:
        # Chains that differ only in their numbering of the states are not held against it.
        plain = timed(lambda: pmhmm.relabel(plain_sample(options), model=model, progressbar=False))
        row["pm.sample good"] = judge.accepts(plain[0])
    if with_peers and case.startswith("normal"):
        values = by_hmmlearn(model["data"].get_value(), int(case[-1]), 10 * seed)
        row["hmmlearn good"] = judge.leads_to_best(values)
    return row


def times(model, case, seed):
    options, _ = options_for(model, case, seed)
    fits = {"pmhmm": lambda: pmhmm.sample(**options), "pm.sample": lambda: plain_sample(options)}
    if case.startswith("normal"):
        fits["hmmlearn"] = lambda: by_hmmlearn(model["data"].get_value(), int(case[-1]), 10 * seed)
    seconds = {name: timed(fit)[1] for name, fit in fits.items()}
    return seconds | {"ratio": seconds["pmhmm"] / seconds["pm.sample"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=" ".join(CASES))
    parser.add_argument("--sets", type=int, default=20, help="data sets for each case")
    parser.add_argument("--peers", type=int, default=20, help="how many of those the peers fit")
    parser.add_argument("--timed", type=int, default=3, help="how many are then timed")
    arguments = parser.parse_args()
    describe_machine()
    for case in arguments.cases:
        model = build(case, simulate(case, 0)[0]["y"])
        with compiled_once():
            rows = [outcomes(model, case, n, n < arguments.peers) for n in range(arguments.sets)]
        counts = (f"{name} {x.sum()} of {x.count()}" for name, x in pd.DataFrame(rows).items())
        print(f"{case}:", ", ".join(counts), flush=True)
        if arguments.timed:
            medians = pd.DataFrame([times(model, case, n) for n in range(arguments.timed)]).median()
            print("  seconds:", medians.round(2).to_dict(), flush=True)
