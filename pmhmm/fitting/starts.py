"""Starting values from many short searches for a mode."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import scipy
from pymc.pytensorf import rewrite_pregrad

from pmhmm.distributions.base.covariates import with_stand_ins
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.trial_values import current_value, known
from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.arguments import in_context, positive
from pmhmm.posterior.families.selection import analysis_class

Point = dict[str, np.ndarray]
_SAME_MODE = 0.01  # in log posterior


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


def _climber(
    model: pm.Model, logp: Tensor, extra: list[Tensor]
) -> Callable[..., tuple[float, Point]]:
    """Return a function that climbs `logp` from a point. Discrete variables stay as they are."""
    logp, moving = rewrite_pregrad(logp), model.continuous_value_vars
    gradients = pytensor.grad(logp, moving, disconnected_inputs="ignore")
    outputs = [logp, pt.concatenate([gradient.ravel() for gradient in gradients])]
    function = pm.compile([*model.value_vars, *extra], outputs, on_unused_input="ignore")

    def climb(point: Point, *more: np.ndarray, steps: int) -> tuple[float, Point]:
        ends = np.cumsum([point[v.name].size for v in moving])

        def unpacked(x: np.ndarray) -> Point:
            pieces = zip(moving, np.split(x, ends[:-1]), strict=True)
            return point | {
                v.name: x.reshape(point[v.name].shape).astype(v.dtype) for v, x in pieces
            }

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(
                *map(unpacked(x).get, (v.name for v in model.value_vars)), *more
            )
            usable = np.isfinite(value) and np.isfinite(gradient).all()
            return (-float(value), -gradient) if usable else (1e100, np.zeros(len(x)))

        start = np.concatenate([point[v.name].ravel() for v in moving])
        options = {"maxiter": steps, "ftol": 1e-13}
        found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return -found.fun if found.fun < 1e100 else -np.inf, unpacked(found.x)

    return climb


def _split(values: np.ndarray, states: int, rng: np.random.Generator) -> np.ndarray:
    """Guess (K, ..., T) state probabilities from (..., T, D) data, by level or by spread."""
    flat = values.reshape(-1, values.shape[-1])
    score = ((values - flat.mean(axis=0)) / (flat.std(axis=0) + 1e-300)) @ rng.dirichlet(
        np.full(flat.shape[1], 0.3)
    )
    if rng.random() < 0.25:
        score = np.abs(score - np.median(score))
    score = scipy.ndimage.uniform_filter1d(score, rng.choice([1, 1, 5, 15]), axis=-1)
    levels = np.cumsum(rng.dirichlet(np.full(states, 3.0)))[:-1]
    evenly = np.ptp(score) * levels + score.min()
    guess = np.searchsorted(np.quantile(score, levels) if rng.random() < 0.5 else evenly, score)
    return np.moveaxis(np.eye(states)[guess], -1, 0)


def _guided_start(model: pm.Model) -> Callable[[Point, np.random.Generator], Point]:
    """Return a function that fits the emissions to a random guess at the states."""
    logp, weights, data = model.varlogp, [], []
    for rv in dict.fromkeys(model.observed_RVs):
        if isinstance(rv.owner.op, HiddenStateRV):
            value, inputs = model.rvs_to_values[rv], model.replace_rvs_by_values(rv.owner.inputs)
            parts = with_stand_ins(rv.owner.op.parts(inputs))
            if not analysis_class(parts).states_class.are_regimes:
                continue
            log_density = parts.chain_and_log_densities(value).log_density
            weights.append(pt.tensor(shape=(None,) * log_density.ndim))
            logp += pt.switch(pt.isneginf(log_density), 0, weights[-1] * log_density).sum()
            filled = current_value(fill_gaps(value, parts.missing, parts.emission.support)[0])
            channels = filled.reshape(*filled.shape[: log_density.ndim - 1], -1).astype(float)
            data.append((channels, known((parts.states,))[0] or 1))
    if not weights:
        return lambda point, rng: point
    climb = _climber(model, logp, weights)
    return lambda point, rng: climb(point, *(_split(*each, rng) for each in data), steps=100)[1]


@exclusively()
def find_starts(
    searches: int = 20, *, model: pm.Model | None = None, random_seed: Any = None
) -> list[Start]:
    """Search for the posterior's modes from many points, and return the distinct ones, best first.

    The first search begins at the model's initial point. Of the rest, a third begin at a jittered
    one, and the others with the emissions fitted to a random split of the data into states.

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
    with errors_named_after("find_starts"):
        model, searches = in_context(model), positive("searches", searches)
        if not model.continuous_value_vars:
            raise ValueError("the model has no continuous free variables.")
    rng = np.random.default_rng(random_seed)
    initial = model.initial_point(random_seed=int(rng.integers(2**30)))
    terms = list(dict.fromkeys(model.basic_RVs + model.potentials))  # PyMC 5 can list one twice
    climb, guided = _climber(model, model.logp(terms), []), _guided_start(model)
    ends = [climb(initial, steps=2000)]
    for number in range(1, searches):
        point = initial | {
            v.name: initial[v.name] + rng.uniform(-1, 1, initial[v.name].shape)
            for v in model.continuous_value_vars
        }
        ends.append(climb(guided(point, rng) if number % 3 else point, steps=2000))

    natural = model.replace_rvs_by_values(model.free_RVs)
    constrain = model.compile_fn(
        natural, inputs=model.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )
    starts: list[Start] = []
    for logp, point in sorted((end for end in ends if end[0] > -np.inf), key=lambda end: -end[0]):
        if not starts or starts[-1].logp - logp > _SAME_MODE:
            starts.append(
                Start(zip((rv.name for rv in model.free_RVs), constrain(point), strict=True))
            )
            starts[-1].logp, starts[-1].hits = logp, 0
        starts[-1].hits += 1
    if not starts:
        raise ValueError("find_starts: the logp was not finite at any start. Try `model.debug()`.")
    return starts
