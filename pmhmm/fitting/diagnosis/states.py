"""Checks of the states: whether each is needed, and lasts as the chain says it should."""

from collections.abc import Iterator

import numpy as np

from pmhmm.fitting.diagnosis.report import Outcome, Passed, Problem
from pmhmm.posterior.families.base.analysis import Analysis

_FEWEST_ROWS, _LEAST_SHARE = 4, 0.005
_ALIKE = 0.125  # the divergence of two normal laws that are half an sd apart
_STAY_SCORE = 3.0


def _names(analysis: Analysis) -> list[str]:
    axis = analysis.states.axis
    return [repr(label) for label in np.asarray(axis.labels(axis.dims[0])).tolist()]


def check_use(analysis: Analysis) -> Iterator[Outcome]:
    """Look for a state that holds almost no data, and for two that emit the same.

    Each draw is judged by itself, since a spare state's number differs from draw to draw.
    """
    fit, names = analysis.fit, _names(analysis)
    scored, counts, distances = fit.has_term.ravel(), [], []
    for number in range(len(fit.draws)):
        smoothed = fit.likelihood(number).smoothed[:, scored]
        logs = fit.regimes.log_densities(
            fit.kernel_inputs(number).log_emission[:, scored], smoothed
        )
        weights = fit.regimes.total(smoothed)
        cross = weights @ np.maximum(logs, logs.max(axis=0) - 100).T
        counts.append(weights.sum(axis=1))
        one_way = (cross.diagonal()[:, None] - cross) / (counts[-1][:, None] + 1e-300)
        # States that the model gives one emission differ in their moves, and are meant to.
        is_tied = np.array([(logs == row).all(axis=1) for row in logs])
        distances.append(np.where(is_tied, np.inf, np.maximum(one_way, one_way.T)))
    least, closest = np.median(np.min(counts, axis=1)), np.median(np.min(distances, axis=(1, 2)))
    cure = "Fit one state fewer; `pmhmm.compare_states` sets the two side by side."
    if least < max(_FEWEST_ROWS, min(_LEAST_SHARE * scored.sum(), 20)):
        state = names[np.bincount(np.argmin(counts, axis=1)).argmax()]
        finding = f"State {state} of {fit.name!r} holds only {least:.1f} of {scored.sum()} rows."
        yield Problem("empty state", finding, f"{cure} If it holds outliers, try heavier tails.")
    elif closest < _ALIKE:
        usual = np.bincount([each.argmin() for each in distances]).argmax()
        i, j = sorted(np.unravel_index(usual, distances[0].shape))
        finding = f"States {names[i]} and {names[j]} of {fit.name!r} emit almost the same values."
        yield Problem("duplicate states", finding, cure)
    else:
        yield Passed(f"Each state of {fit.name!r} is in use, and differs from the others.")


def _stay_scores(
    path: np.ndarray, is_first: np.ndarray, is_seen: np.ndarray, states: int
) -> np.ndarray:
    """Return each state's score test that the chance of leaving changes with the log of age."""
    begins = is_first | np.r_[True, path[1:] != path[:-1]]
    rows = np.arange(len(path))
    entered = np.maximum.accumulate(np.where(begins, rows, 0))
    # The age of a series' first stay is not known.
    usable = (~is_first[entered] & is_seen)[:-1] & ~is_first[1:] & is_seen[1:]
    age, leaves, scores = np.log(rows - entered + 1)[:-1], begins[1:], np.zeros(states)
    for state in range(states):
        own = usable & (path[:-1] == state)
        if leaves[own].sum() >= 8 and (spread := age[own].var() * leaves[own].var()) > 0:
            scores[state] = (age[own] - age[own].mean()) @ leaves[own] / np.sqrt(own.sum() * spread)
    return scores


def check_stays(analysis: Analysis, rng: np.random.Generator, paths: int = 40) -> Outcome:
    """Draw paths given the data. If the model is right, their stays are geometric too."""
    fit = analysis.fit
    is_first, is_seen = np.roll(fit.is_last, 1), ~fit.unscored.ravel()
    drawn = (fit.regimes.of_state[fit.random_path(n % len(fit.draws), rng)] for n in range(paths))
    scores = np.mean(
        [_stay_scores(path, is_first, is_seen, fit.regimes.count) for path in drawn], axis=0
    )
    if abs(score := scores[state := np.abs(scores).argmax()]) < _STAY_SCORE:
        return Passed(f"The stays of {fit.name!r} look geometric.")
    return Problem(
        "stays",
        f"Stays in state {_names(analysis)[state]} of {fit.name!r} are not geometric: the longer "
        f"one has lasted, the {'more' if score > 0 else 'less'} likely it is to end "
        f"(z = {score:.1f}).",
        "Use `pmhmm.HSMM`, as with `pmhmm.dwell.negative_binomial`."
        + " If subjects or seasons differ in how long they stay, let `P` vary." * int(score < 0),
    )
