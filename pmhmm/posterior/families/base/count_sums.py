"""Going through the counts that a row could hold, until the rest have no weight."""

from collections.abc import Callable, Iterator

import numpy as np

_NEGLIGIBLE = -32.0
_ALL_TRIED = 300  # counts up to this are all tried, and larger ones only near the centre
_AT_ONCE = 24

#: Counts (n, rows) and their log weights.
Weighed = Iterator[tuple[np.ndarray, np.ndarray]]


def weighed_counts(
    centre: np.ndarray,
    largest: int,
    is_spiked: bool,
    log_weights: Callable[[np.ndarray], np.ndarray],
) -> Weighed:
    """Yield a few at a time. A law that `is_spiked` may rise again, up to the `largest` seen."""
    tried = largest if is_spiked or largest <= _ALL_TRIED else 0
    origin, total = 0 * centre if tried else centre, np.full(len(centre), -np.inf)
    for direction in (1, -1)[: 1 if tried else 2]:
        for first in range(int(direction < 0), 2**24, _AT_ONCE):
            x = origin + direction * np.arange(first, first + _AT_ONCE)[:, None]
            logs = log_weights(np.maximum(x, 0))
            yield x, (logs := np.where((x < 0) | np.isnan(logs), -np.inf, logs))
            total = np.logaddexp(total, np.logaddexp.reduce(logs))
            if first + _AT_ONCE > tried and not (logs[-2:] > total + _NEGLIGIBLE).any():
                break


def mean_count(weighed: Weighed, categories: int) -> np.ndarray:
    """Return each row's mean, (rows, 1), or its probabilities of so many `categories`."""
    x, logs = map(np.concatenate, zip(*weighed, strict=True))
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    values = x[..., None] == np.arange(categories) if categories else x[..., None]
    return (weights[..., None] * values).sum(axis=0)


def drawn_count(weighed: Weighed, rng: np.random.Generator) -> np.ndarray:
    """Draw one count for each row."""
    x, logs = map(np.concatenate, zip(*weighed, strict=True))
    return np.take_along_axis(x, (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)[None], 0)[0]
