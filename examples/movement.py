"""Resting and travelling in four simulated animal tracks, with switching that follows the heat."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from output import report, save

import pmhmm

TRUTH = {"step": [0.3, 2.0], "spread": [0.25, 1.0], "kappa": [0.3, 4.0], "base": [-2.0, -2.0]}
TRUTH["by_heat"] = [-1.0, 1.0]  # the warmer, the more they stay at rest and the sooner they stop


def arguments(heat, step, spread, kappa, base, by_heat):
    """Return P and the emission of step length and turning angle."""
    P = pmhmm.transitions.from_logits((base + heat[:, None] * by_heat)[..., None])
    return P, pmhmm.Joint([pm.Gamma.dist(mu=step, sigma=spread), pm.VonMises.dist(0, kappa)])


def simulate(seed=0):
    rng, animal = np.random.default_rng(seed), np.repeat(list("abcd"), [300, 220, 410, 270])
    heat = np.sin(2 * np.pi * np.arange(len(animal)) / 24) + 0.3 * rng.normal(size=len(animal))
    truth = {name: np.array(values) for name, values in TRUTH.items()}
    moves = pm.draw(pmhmm.HMM.dist(*arguments(heat, **truth), series=animal), random_seed=rng)
    track = np.cumsum(moves[:, 0] * np.exp(1j * np.cumsum(moves[:, 1])))
    moves[rng.random(moves.shape) < 0.05] = np.nan  # lost fixes, cell by cell
    return animal, heat, moves, track


if __name__ == "__main__":
    animal, heat, moves, track = simulate()
    coords = {"state": ["resting", "travelling"], "hour": range(len(heat))}
    with pm.Model(coords=coords | {"channel": ["step", "angle"]}):
        P, emission = arguments(
            pm.Data("heat", heat, dims="hour"),
            step=pm.LogNormal("step", [-1, 1], 0.5, dims="state"),
            spread=pm.LogNormal("spread", [-1, 0], 0.5, dims="state"),
            kappa=pm.LogNormal("kappa", 0, 1.5, dims="state"),
            base=pm.Normal("base", -2, 1, dims="state"),
            by_heat=pm.Normal("by_heat", 0, 1, dims="state"),
        )
        pmhmm.HMM("move", P, emission, series=animal, observed=moves, dims=("hour", "channel"))
        idata = pm.sample(chains=2, random_seed=1)
        report(idata)
        print("Simulated from", TRUTH)

        figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
        first, travelling = animal == "a", pmhmm.state_probs(idata).sel(state="travelling").values
        axes[0, 0].plot(track[first].real, track[first].imag, color="#BBBBBB", linewidth=0.8)
        colours = np.where(travelling[first] > 0.5, "#E69F00", "#0072B2")
        axes[0, 0].scatter(track[first].real, track[first].imag, 8, colours, zorder=2)
        axes[0, 0].set(title="One simulated track, by state", aspect="equal")
        pmhmm.plot_states(idata, select={"channel": "step"}, ax=axes[0, 1])
        for ax, channel in zip(axes[1], ("step", "angle"), strict=True):
            pmhmm.plot_emissions(idata, select={"channel": channel}, ax=ax).set_xlabel(channel)
        save(figure, "movement")
