"""How far a forecast goes: a number of steps, or in continuous time any times."""

from typing import Any, NamedTuple

import numpy as np

from pmhmm.inputs.times import as_times, in_units
from pmhmm.posterior.binding.arguments import positive


class Horizon(NamedTuple):
    """The arrays have a last axis for the steps, and any others for the series."""

    steps: int
    times: np.ndarray | None = None  # since each series' last row, in the model's unit
    exact: np.ndarray | None = None


def read_elapsed(times: Any, unit: Any, name: str = "times") -> np.ndarray:
    """Return durations as numbers in the model's unit."""
    given = as_times(times)
    if given.dtype.kind not in "iufm":
        raise TypeError(
            f"{name} must hold numbers or timedeltas: the time elapsed, and not a date."
        )
    if given.dtype.kind == "m" and unit is None:
        raise TypeError(
            f"{name} holds timedeltas, but the model's times are numbers with no `unit`."
        )
    elapsed = np.asarray(in_units(given, unit) if given.dtype.kind == "m" else given, float)
    if elapsed.size == 0 or not np.all((elapsed >= 0) & (elapsed < np.inf)):
        raise ValueError(f"{name} is {times}, but needs finite times from 0 up.")
    return elapsed


def read_horizon(steps: Any, times: Any, unit: Any) -> Horizon:
    """Check that just one of the two is given."""
    if (steps is None) == (times is None):
        raise TypeError("pass either `steps`, or for a `ContinuousTimeHMM` the `times`.")
    if times is None:
        return Horizon(positive("steps", steps))
    elapsed = np.atleast_1d(read_elapsed(times, unit))
    if elapsed.ndim > 1 or (np.diff(elapsed) < 0).any():
        raise ValueError(f"times is {times}, but must be one list in rising order.")
    return Horizon(len(elapsed), elapsed)
