"""Starting values from many short searches for a mode."""

from typing import Any

import numpy as np
import pymc as pm

from pmhmm.fitting.modes.guide import Guide
from pmhmm.fitting.modes.search import SAME_HEIGHT, Search
from pmhmm.fitting.modes.surface import Surface, layout_of
from pmhmm.posterior.binding.arguments import in_context, positive, user_call


class Start(dict[str, np.ndarray]):
    """A mode: each free variable's value, by name.

    Attributes
    ----------
    logp : float
        The log posterior there, on the sampler's unconstrained scale.
    hits : int
        How many searches ended there.
    """

    logp: float
    hits: int


def find_starts(
    searches: int = 20, *, model: pm.Model | None = None, random_seed: Any = None
) -> list[Start]:
    """Search for the posterior's modes from many points, and return the distinct ones, best first.

    The first search begins at the model's initial point. Of the rest, a quarter begin at a jittered
    one, and the others with the emissions fitted to a random guess at the states.

    Parameters
    ----------
    searches : int, default 20
    model : pm.Model, optional
        The default is the model in context.
    random_seed : int or Generator, optional

    Returns
    -------
    list of dict
        Each can be given to ``pm.sample(initvals=...)``, or as `idata` to any function here. Each
        has the attributes `logp` and `hits`, the number of searches that ended there.
    """
    with user_call("find_starts"):
        model, searches = in_context(model), positive("searches", searches)
        rng = np.random.default_rng(random_seed)
        layout = layout_of(model, rng)
        terms = list(dict.fromkeys(model.basic_RVs + model.potentials))  # PyMC 5 can list one twice
        surface = Surface.of(layout, layout.with_gradient(model.logp(terms)))
        search = Search(surface, Guide(layout), rng, is_degenerate=lambda peak: False)
        search.from_guesses(searches)
        if not search.peaks:
            raise ValueError("the logp was not finite at any start. Try `model.debug()`.")
        natural = layout.natural(model.free_RVs)
        starts: list[Start] = []
        for logp, x in sorted(
            map(surface.climb, (x for _, x in search.peaks)), key=lambda p: -p[0]
        ):
            if not starts or starts[-1].logp - logp > SAME_HEIGHT:
                starts.append(Start(natural(x)))
                starts[-1].logp, starts[-1].hits = logp, 0
            starts[-1].hits += 1
    return starts
