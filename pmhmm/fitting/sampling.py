"""One call from a model to a posterior that is in its best mode, with its states in one order."""

import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pymc as pm
from rich.console import Console

from pmhmm.fitting.convergence import R_HAT_LIMIT, convergence
from pmhmm.fitting.directions import on_the_circle, unwrap
from pmhmm.fitting.labels.ordering import check_order_by, in_one_order
from pmhmm.fitting.modes import rivals
from pmhmm.fitting.modes.surface import layout_of
from pmhmm.fitting.modes.survey import weighed_modes
from pmhmm.fitting.samplers import check_options, sampler_for, shows_progress
from pmhmm.inputs.errors import errors_named_after, warn
from pmhmm.ops.graphs.exclusive import exclusively
from pmhmm.posterior.binding.arguments import in_context, positive

#: The attribute of the posterior that holds the modes' shares, for `diagnose`.
SHARES = "pmhmm_mode_shares"
LEAST_RIVAL = 0.01


def describe_shares(shares: np.ndarray) -> str | None:
    """Say how much of the posterior is in other modes, if any has enough to matter."""
    if not (others := [f"{share:.0%}" for share in shares[1:] if share > LEAST_RIVAL]):
        return None
    return (
        f"The posterior has rival modes that are not mere renumberings of the states. By a Laplace "
        f"estimate the one in which the chains began holds {shares[0]:.0%} of it, and the others "
        f"{', '.join(others)}."
    )


RIVAL_CURE = (
    "The data do not settle what the states are. Try fewer states, or priors that say what each "
    "stands for; `pmhmm.find_starts` shows each mode's parameters."
)


def _warn_of_problems(idata: Any, model: pm.Model, shares: np.ndarray) -> None:
    if finding := describe_shares(shares):
        warn(f"{finding} {RIVAL_CURE}")
    found = convergence(idata, [rv.name for rv in model.free_RVs], with_ess=False)
    if found and found.r_hat >= R_HAT_LIMIT:
        warn(
            f"The chains have not converged: R-hat is {found.r_hat:.3f} for {found.worst!r}. "
            "`pmhmm.diagnose` tells why, and what to do."
        )
    if found and found.divergences:
        warn(
            f"{found.divergences} of {found.draws} transitions diverged. Pass a larger "
            "`target_accept`, such as 0.95, or use priors that keep scales away from 0."
        )


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    order_by: str | Callable[[Any], Any] | None = None,
    model: pm.Model | None = None,
    random_seed: Any = None,
    **pm_sample_kwargs: Any,
) -> Any:
    """Find the posterior's best mode, run NUTS from there, and put the states in one order.

    The posterior of a model with hidden states has many modes, and plain ``pm.sample`` often leaves
    chains in different ones. This searches first, and starts the chains at dispersed points within
    the mode that holds most of the posterior. It warns if another mode holds over 1%, if R-hat is
    1.01 or more, or if a transition diverged.

    Parameters
    ----------
    draws, tune : int, default 1000
    chains : int, default 4
    order_by : str or callable, optional
        What to sort the states by, as in `relabel`. The default is the mean of the data in each.
        States that their priors tell apart keep their numbers.
    model : pm.Model, optional
        The default is the model in context.
    random_seed : int or Generator, optional
    **pm_sample_kwargs
        As for ``pm.sample``. The sampler is nutpie if that is installed and can take them, and
        otherwise PyMC's NUTS. The search begins at any `initvals`.

    Returns
    -------
    An ArviZ result, as from ``pm.sample``
    """
    options = dict(pm_sample_kwargs)
    with errors_named_after("sample"):
        model = in_context(model)
        settings = {"draws": positive("draws", draws), "chains": positive("chains", chains)}
        settings["tune"] = 0 if tune == 0 else positive("tune", tune)
        check_options(options)
        check_order_by(order_by, model)
        rng = np.random.default_rng(random_seed)
        layout = layout_of(on_the_circle(model), rng, options.pop("initvals", None))
        status = Console(stderr=True).status if shows_progress(options) else nullcontext
        with exclusively():
            with status("Compiling the model"):
                sampler = sampler_for(layout, options)
            with status("Searching for the best mode"):
                modes = weighed_modes(sampler.surface, rng)

    turn = threading.Lock()  # nutpie asks from each chain's own thread

    def start(seed: int) -> np.ndarray:
        with turn:
            return rivals.dispersed(sampler.surface, modes[0], seed)

    root = modes[0].root
    variances = np.ones(len(layout.origin)) if root is None else (root**2).sum(axis=1)
    idata = sampler.run(start, variances, random_seed=int(rng.integers(2**30)), **settings)
    shares = rivals.shares(modes)
    idata.posterior.attrs[SHARES] = shares
    with suppress(KeyboardInterrupt):  # the draws are worth having as they are
        idata = in_one_order(idata, model, order_by)
        unwrap(idata.posterior, model)
        _warn_of_problems(idata, model, shares)
    return idata
