"""What runs in a worker, under any executor."""

import pickle
import threading
import zlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from pmhmm.batch.results import Failure
from pmhmm.batch.sampler import Sampler, Settings
from pmhmm.batch.template import Series

# Threads take turns: they share one compiled model, and PyTensor's compiler is not safe for them.
# Little is lost, as NUTS holds Python's own lock.
_turn = threading.Lock()


@lru_cache(maxsize=4)  # several calls may share a cluster
def _sampler(recipe: bytes) -> Sampler:
    return Sampler(*pickle.loads(zlib.decompress(recipe)))


@dataclass(frozen=True, repr=False)
class Task:
    """One series' fit. It brings its model along, so a worker that has just started can run it."""

    __name__ = "fit_each"  # what Dask calls it

    recipe: bytes  # the arguments of `Sampler`, pickled and compressed
    series: Series
    seed: list[int]
    settings: Settings

    def __call__(self) -> Any:
        """Return the result or a `Failure`."""
        try:
            with _turn:
                return _sampler(self.recipe).fit(self.series, self.seed, self.settings)
        except Exception as error:
            return Failure.of(error)
