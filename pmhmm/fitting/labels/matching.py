"""Pairing the states of different draws by where in the data they are probable."""

from typing import NamedTuple

import numpy as np
import scipy

from pmhmm.angles.circular import on_the_line
from pmhmm.posterior.binding.fit import Fit


class Matching(NamedTuple):
    """Each draw's states against common ones."""

    orders: np.ndarray  # (draws, K) which of a draw's states is each common state
    summaries: np.ndarray  # (draws, 2, K) each state's share of the data, and their mean
    logp: np.ndarray  # (draws,)


def match_states(fit: Fit) -> Matching:
    """Pair each draw's states with common ones by where in the data they are probable."""
    values, gaps = fit.observations
    columns = on_the_line(values.reshape(gaps.size, -1), fit.support.by_column("circular"))
    first_channel, present = columns[:, 0], ~gaps.ravel()
    moments = np.stack([present, present * first_channel]).astype(float)
    common = np.zeros((fit.regimes.count, gaps.size))
    found = Matching(
        np.empty((len(fit.draws), fit.regimes.count), int),
        np.empty((len(fit.draws), 2, fit.regimes.count)),
        np.empty(len(fit.draws)),
    )
    # The first pass builds the common states up, and the second holds every draw against them.
    for is_first_pass in (True, False):
        for number in fit.numbers():
            logp, smoothed, _, _ = fit.likelihood(number)
            smoothed = fit.regimes.total(smoothed)
            overlaps = common @ smoothed.T if fit.parts.has_labels else np.eye(len(common))
            order = scipy.optimize.linear_sum_assignment(overlaps, maximize=True)[1]
            if is_first_pass:
                common += smoothed[order]
            else:
                count, total = moments @ smoothed.T + [[1e-12], [0]]
                found.orders[number], found.logp[number] = order, logp.sum()
                found.summaries[number] = count, total / count
        count, total = moments @ common.T + [[1e-12], [0]]
        common = common[np.argsort(total / count, kind="stable")]
    return found
