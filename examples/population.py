"""A sleep study at full size: 102 subjects, two nights each, 170,000 rows and five states.

The recordings of Langrock (2011) are not public, so these are simulated from its fitted parameters.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from output import report, save

import pmhmm

SUBJECTS, STATES, SPREAD = 102, 5, 0.4
#: Each state's Dirichlet law for the shares of four frequency bands.
SHARES = np.array(
    [
        [56.72, 7.51, 4.37, 2.30],
        [32.59, 10.08, 6.95, 3.78],
        [0.49, 0.43, 0.41, 0.62],
        [6.75, 3.78, 4.22, 2.94],
        [4.16, 1.81, 1.32, 19.32],
    ]
)
#: Expected transitions in an hour. Those that were printed as 0.00 are taken as 0.004.
MOVES = np.array(
    [
        [23.97, 3.44, 0.12, 1.08, 0.01],
        [3.84, 41.71, 0.04, 2.89, 0.004],
        [0.09, 0.01, 5.51, 0.18, 0.16],
        [0.70, 3.32, 0.14, 27.92, 0.01],
        [0.02, 0.004, 0.14, 0.02, 3.68],
    ]
)
ORDER = np.argsort(SHARES[:, 0])  # as `relabel` will sort them
SHARES, MOVES = SHARES[ORDER], MOVES[ORDER][:, ORDER]
ELSEWHERE = ~np.eye(STATES, dtype=bool)
LOGITS = np.log(MOVES / np.diag(MOVES)[:, None])[ELSEWHERE].reshape(STATES, -1)


def simulate(seed=0):
    """Return the rows, their shares, and each subject's true logits."""
    rng = np.random.default_rng(seed)
    night = np.arange(2 * SUBJECTS).repeat(rng.integers(700, 970, 2 * SUBJECTS))
    rows = pd.DataFrame({"night": night, "subject": night // 2})
    logits = rng.normal(LOGITS, SPREAD, (SUBJECTS, *LOGITS.shape))
    P = pmhmm.transitions.from_logits(logits)[rows["subject"].values]
    shares = pm.draw(pmhmm.HMM.dist(P, pm.Dirichlet.dist(SHARES), series=night), random_seed=rng)
    return rows, shares, logits


def emission():
    return pm.Dirichlet.dist(pm.LogNormal("a", 1.5, 1.5, shape=SHARES.shape))


def build_model(rows, shares):
    with pm.Model(coords={"subject": range(SUBJECTS)}) as model:
        usual, spread = pm.Normal("usual", -4, 2.5, shape=LOGITS.shape), pm.HalfNormal("spread", 1)
        own = pm.Normal("own", shape=(SUBJECTS, *LOGITS.shape))
        each = pmhmm.transitions.from_logits(usual + spread * own)
        P = each[rows["subject"].values]
        pmhmm.HMM("shares", P, emission(), series=rows["night"], observed=shares)
    return model


def pooled_start(rows, shares):
    """Find the states on a few nights with one P."""
    few = rows["night"].values < 12
    with pm.Model():
        P = pm.Dirichlet("P", 1 + 10 * np.eye(STATES))
        pmhmm.HMM("shares", P, emission(), series=rows["night"][few], observed=shares[few])
        best = pmhmm.find_starts(12, random_seed=0)[0]
    return {"a": best["a"], "spread": 0.3}


if __name__ == "__main__":
    rows, shares, logits = simulate()
    start = pooled_start(rows, shares)
    with build_model(rows, shares):
        began = time.perf_counter()
        idata = pm.sample(500, tune=300, chains=2, initvals=start, random_seed=1)
        print(f"Sampled {len(rows):,} simulated rows in {time.perf_counter() - began:.0f} s.")
        idata = pmhmm.relabel(idata, by="a")
        time_in = pmhmm.occupancy(idata)  # (chain, draw, series, state)

    report(idata, ["spread", "a", "usual"])
    draws = idata.posterior
    for name, truth in {"a": SHARES, "usual": LOGITS, "spread": SPREAD}.items():
        mean, sd = draws[name].mean(("chain", "draw")), draws[name].std(("chain", "draw"))
        print(f"{name}: at most {float(abs((mean - truth) / sd).max()):.1f} sd from the truth")
    each = (
        draws["usual"].values[:, :, None]
        + draws["spread"].values[..., None, None, None] * draws["own"].values
    )
    low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=(0, 1))
    print(
        f"90% intervals hold {np.mean((low < logits) & (logits < high)):.1%} of subjects' logits."
    )

    first_half = time_in["series"] < SUBJECTS  # the halves do not differ, but by chance
    contrast = time_in.where(first_half).mean("series") - time_in.where(~first_half).mean("series")
    print("Time in each state, first half less second:")
    print(contrast.quantile([0.05, 0.95], ("chain", "draw")).to_pandas().round(3))

    figure, ax = plt.subplots(figsize=(5, 5), layout="constrained")
    ax.plot(logits.ravel(), middle.ravel(), ".", markersize=3, color="#0072B2")
    ax.axline((-4, -4), slope=1, color="#444444", linewidth=1)
    ax.set(
        xlabel="true logit (simulated)", ylabel="posterior median", title="Subjects' transitions"
    )
    save(figure, "population")
