"""Slow and plain implementations to test against. None of this uses pmhmm."""

import itertools

import numpy as np
from scipy.special import logsumexp


def log(x):
    with np.errstate(divide="ignore"):
        return np.log(np.asarray(x, float))


def stationary(P):
    P = np.asarray(P, float)
    return np.linalg.solve((np.eye(len(P)) - P + 1).T, np.ones(len(P)))


def _expand(log_emission, P, init):
    steps, states = np.shape(log_emission)
    P = np.broadcast_to(P, (steps, states, states))
    return np.asarray(log_emission), log(P), log(stationary(P[0]) if init is None else init)


def all_paths(log_emission, P, init=None):
    """Return every path, and its joint log probability with the data."""
    E, log_P, log_init = _expand(log_emission, P, init)
    steps, states = E.shape
    paths, t = np.array(list(itertools.product(range(states), repeat=steps))), np.arange(steps)
    moves = log_P[t[1:], paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return paths, log_init[paths[:, 0]] + moves + E[t, paths].sum(axis=1)


def enumerated_logp(log_emission, P, init=None):
    return logsumexp(all_paths(log_emission, P, init)[1])


def forward(log_emission, P, init=None):
    E, log_P, log_init = _expand(log_emission, P, init)
    alpha = [log_init + E[0]]
    for t in range(1, len(E)):
        alpha.append(np.logaddexp.reduce(alpha[-1][:, None] + log_P[t], axis=0) + E[t])
    return np.array(alpha)


def backward(log_emission, P):
    E, log_P, _ = _expand(log_emission, P, 1)
    beta = [np.zeros(E.shape[1])]
    for t in range(len(E) - 1, 0, -1):
        beta.append(np.logaddexp.reduce(log_P[t] + E[t] + beta[-1], axis=1))
    return np.array(beta[::-1])


def logp(log_emission, P, init=None):
    return np.logaddexp.reduce(forward(log_emission, P, init)[-1])


def gradients(log_emission, P, init):
    """Return the derivatives of log L for log_emission, P and init."""
    alpha, beta = forward(log_emission, P, init), backward(log_emission, P)
    total = np.logaddexp.reduce(alpha[-1])
    ahead = log_emission + beta - total
    with np.errstate(over="ignore"):
        moves = np.exp(alpha[:-1, :, None] + ahead[1:, None, :])
        moves = np.concatenate([np.zeros((1, *moves.shape[1:])), moves])
        by_P = moves.sum(axis=0) if np.ndim(P) == 2 else moves
        return np.exp(alpha + beta - total), by_P, np.exp(ahead[0])


def numeric_gradient(function, x, step=1e-6):
    x = np.asarray(x, float)
    nudges = step * np.eye(x.size).reshape(-1, *x.shape)
    slopes = [(function(x + nudge) - function(x - nudge)) / (2 * step) for nudge in nudges]
    return np.reshape(slopes, x.shape)


def rescaling_trap():
    """Return y, means, P and init for which a rescaled recursion is wrong by about 1,000."""
    y = np.repeat([0.0, 10.0, 0.0], [5, 20, 40])
    return y, np.array([0.0, 10.0]), np.array([[0.99, 0.01], [0, 1]]), np.array([1.0, 0.0])


def path_marginals(log_emission, P, init=None):
    """Return Pr(state at t | data), (T, K), by enumeration."""
    paths, logs = all_paths(log_emission, P, init)
    weights = np.exp(logs - logsumexp(logs))
    return np.einsum("p,ptk->tk", weights, np.eye(np.shape(log_emission)[1])[paths])


def hiding(log_emission, rows):
    """Return the log densities with some rows unobserved."""
    hidden = np.array(log_emission)
    hidden[rows] = 0
    return hidden


def hazards(law, size):
    """Return Pr(dwell = r | dwell >= r) for r = 1 to size, for a SciPy law of moderate tails."""
    r = np.arange(1, size + 1)
    alive = law.sf(r - 1)
    return np.where(alive > 0, law.pmf(r) / np.where(alive > 0, alive, 1), 1).clip(max=1)


def expanded_chain(hazards, jump):
    """Return the dense matrix on cells, each cell's state, and each state's first cell."""
    state = np.repeat(range(len(hazards)), [len(each) for each in hazards])
    firsts = np.searchsorted(state, range(len(hazards)))
    matrix = np.zeros((len(state), len(state)))
    for k, each in enumerate(hazards):
        for r, leave in enumerate(each):
            matrix[firsts[k] + r, firsts[k] + min(r + 1, len(each) - 1)] = 1 - leave
            matrix[firsts[k] + r, firsts] += leave * np.asarray(jump)[k]
    return matrix, state, firsts


def segmented_logp(log_emission, laws, jump, init=None):
    """Sum over all ways to cut a series into stays, with no cells and no truncation."""
    steps, states = log_emission.shape
    embedded = stationary(jump)
    cycle = embedded @ [law.mean() for law in laws]
    terms = []
    for path in itertools.product(range(states), repeat=steps):
        stays = [(k, len(list(run))) for k, run in itertools.groupby(path)]
        term = log_emission[range(steps), path].sum()
        for n, (k, length) in enumerate(stays):
            is_last = n == len(stays) - 1
            if n == 0 and init is None:
                # What is left of a stay under way has probability Pr(dwell >= length) / mean.
                rest = laws[k].sf(np.arange(length - 1, length + 2000 * is_last)).sum()
                term += log(embedded[k] * rest / cycle)
            else:
                term += log(init[k] if n == 0 else jump[stays[n - 1][0]][k])
                term += laws[k].logsf(length - 1) if is_last else laws[k].logpmf(length)
        terms.append(term)
    return logsumexp(terms)


def viterbi(log_emission, P, init=None):
    E, log_P, log_init = _expand(log_emission, P, init)
    scores = [log_init + E[0]]
    for t in range(1, len(E)):
        scores.append((scores[-1][:, None] + log_P[t]).max(axis=0) + E[t])
    path = [scores[-1].argmax()]
    for t in range(len(E) - 1, 0, -1):
        path.append((scores[t - 1] + log_P[t][:, path[-1]]).argmax())
    return np.array(path[::-1])
