"""Independent solutions of models with a continuous state. None of this uses pmhmm."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def kalman(y, phi, sigma, noise, constant=0.0, start=None):
    """Return the one-step terms, and (mean, variance) of the predicted, filtered and smoothed g."""
    phi, sigma, noise, constant = (
        np.broadcast_to(x, len(y)) for x in (phi, sigma, noise, constant)
    )
    mean, variance = start or (constant[0] / (1 - phi[0]), sigma[0] ** 2 / (1 - phi[0] ** 2))
    terms, predicted, filtered = np.zeros(len(y)), [], []
    for t in range(len(y)):
        if t:
            mean, variance = constant[t] + phi[t] * mean, phi[t] ** 2 * variance + sigma[t] ** 2
        predicted.append((mean, variance))
        if not np.isnan(y[t]):
            total = variance + noise[t] ** 2
            terms[t] = stats.norm.logpdf(y[t], mean, np.sqrt(total))
            mean, variance = (
                mean + variance / total * (y[t] - mean),
                variance * noise[t] ** 2 / total,
            )
        filtered.append((mean, variance))
    predicted, filtered, smoothed = np.array(predicted), np.array(filtered), np.array(filtered)
    for t in range(len(y) - 2, -1, -1):
        gain = filtered[t, 1] * phi[t + 1] / predicted[t + 1, 1]
        smoothed[t] += [gain, gain**2] * (smoothed[t + 1] - predicted[t + 1])
    return terms, {"predicted": predicted.T, "filtered": filtered.T, "smoothed": smoothed.T}


def integrated(log_emission, log_move, log_init, g):
    """Return the log-likelihood by the plain trapezoid rule in log space, with nothing normalised.

    `log_emission` is (T, N). `log_move` is (N, N), or a function that gives it for each t.
    """
    step = np.log(g[1] - g[0])
    alpha = log_init + step + log_emission[0]
    for t in range(1, len(log_emission)):
        # Sources this far below the best cannot matter in the cases that are tested.
        alive = alpha > alpha.max() - 600
        terms = alpha[alive, None] + (log_move(t) if callable(log_move) else log_move)[alive]
        largest = terms.max(axis=0)
        with np.errstate(under="ignore"):
            sums = np.exp(np.maximum(terms - largest, -50)).sum(axis=0)
        alpha = largest + np.log(sums) + step + log_emission[t]
    return logsumexp(alpha)


def with_ar1(log_emission, phi, sigma, g):
    move = stats.norm.logpdf(g, phi * g[:, None], sigma)
    return integrated(log_emission, move, stats.norm.logpdf(g, 0, sigma / np.sqrt(1 - phi**2)), g)


def volatility_logp(y, phi, sigma, beta, g):
    return with_ar1(stats.norm.logpdf(y[:, None], 0, beta * np.exp(g / 2)), phi, sigma, g)


def particle_filter(y, start, move, log_density, size=20_000, seed=0):
    """Return a bootstrap filter's log-likelihood. `move(rng, states, previous y)` gives new states.

    The particles are first moved 300 times with no data, to make `start` stationary.
    """
    rng, states, total, previous = np.random.default_rng(seed), start(size), 0.0, np.nan
    for _ in range(300):
        states = move(rng, states, np.nan)
    for value in y:
        states, previous = move(rng, states, previous), value
        if not np.isnan(value):
            logs = log_density(value, states)
            total += logsumexp(logs) - np.log(size)
            cdf = np.exp(logs - logsumexp(logs)).cumsum()
            states = states[..., cdf.searchsorted((np.arange(size) + rng.random()) / (size + 1e-6))]
    return total
