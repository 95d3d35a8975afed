"""Simulated twins of two data sets whose licences keep them out of this package."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_GRADE_RATES = np.array([[0, 0.13, 0, 0.04], [0.23, 0, 0.34, 0.04], [0, 0.13, 0, 0.31]])


def _history(
    rates: np.ndarray, end: float, rng: np.random.Generator
) -> Iterator[tuple[float, int]]:
    """Yield the time and state of each visit up to the first after `end`, or else up to death."""
    state, jump, visit = 0, 0.0, 0.0
    while state < len(rates):
        jump += rng.exponential(1 / rates[state].sum())
        while visit < jump:
            yield visit, state
            if visit > end:
                return
            visit += rng.uniform(1, 2)
        state = rng.choice(rates.shape[1], p=rates[state] / rates[state].sum())
    yield jump, state


def simulated_cav(random_seed: int = 0) -> pd.DataFrame:
    """Return simulated visits of 622 patients, laid out as the data set `cav` of R's msm.

    `state` is a grade of disease from 1 to 3, seen every year or two, or 4 at the exact time of
    death. `years` counts from the transplant. The rates are near those of the real data. Each ten
    years of `age` at the transplant multiply that from 1 to 2 by exp(0.2).
    """
    rng, rows = np.random.default_rng(random_seed), []
    for patient in range(622):
        age, rates = rng.uniform(25, 65), _GRADE_RATES.copy()
        rates[0, 1] *= np.exp(0.02 * (age - 45))
        visits = _history(rates, rng.uniform(1, 12), rng)
        rows += [(patient, years, age + years, state + 1) for years, state in visits]
    return pd.DataFrame(rows, columns=["patient", "years", "age", "state"])


def simulated_elk(random_seed: int = 0) -> pd.DataFrame:
    """Return simulated daily positions of four animals, laid out as `elk_data` of R's moveHMM.

    Positions are in metres, and so is `dist_water`, the distance to the nearest of some rivers that
    run north, 6 km apart. In one state steps average 0.35 km and turn back, and 1 in 200 is exactly
    0. In the other they average 3.3 km and go on. The further from water, the sooner that one ends.
    """
    rng, rows = np.random.default_rng(random_seed), []
    for animal, days in enumerate((194, 159, 164, 218)):
        place, heading, state = 30_000 * 1j**animal, rng.uniform(-np.pi, np.pi), 0
        for _ in range(days):
            water = abs(place.real % 6000 - 3000)
            rows.append((f"elk-{animal + 1}", place.real, place.imag, water))
            log_odds = (-2.0, -0.7)[state] + (-0.4, 1.1)[state] * (water - 1500) / 870
            state ^= int(rng.logistic() < log_odds)
            heading += rng.vonmises((np.pi, 0)[state], (0.6, 0.5)[state])
            step = rng.gamma(0.9, (350, 3300)[state] / 0.9) * (state or rng.random() > 0.005)
            place += step * np.exp(1j * heading)
    return pd.DataFrame(rows, columns=["ID", "Easting", "Northing", "dist_water"])
