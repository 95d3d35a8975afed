"""How the chain changes with a covariate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import current_value
from pmhmm.plots import canvas
from pmhmm.posterior.binding.arguments import Source, public
from pmhmm.posterior.families.base.long_run import LongRun
from pmhmm.posterior.families.selection import analyse

_MOST_POINTS, _MOST_DRAWS = 80, 400


def _typical(values: np.ndarray, ndim: int) -> np.ndarray:
    """Repeat the mean row, or for whole numbers the commonest."""
    rows = values.reshape(-1, *values.shape[ndim:])
    distinct, counts = np.unique(rows, axis=0, return_counts=True)
    is_float = values.dtype.kind == "f"
    return np.broadcast_to(
        np.nanmean(rows, axis=0) if is_float else distinct[counts.argmax()], values.shape
    )


def _others_held(chain: LongRun, name: str) -> dict[str, np.ndarray]:
    """Return typical values for the chain's other `pm.Data` that vary by row."""
    model, steps = chain.fit.model, chain.fit.axes.shape[-1]
    used = {v.name: current_value(v) for v in model.data_vars if v in chain.covariates}
    if model[name].name not in used and model[name] not in chain.fit.graph.stand_ins:
        return {}  # they may be made from it, as a basis is
    used.pop(model[name].name, None)
    return {n: _typical(v, v.shape.index(steps) + 1) for n, v in used.items() if steps in v.shape}


def _by_case(chain: LongRun, covariate: Any) -> np.ndarray:
    fit = chain.fit
    if isinstance(covariate, str):
        covariate = current_value(fit.graph.cut([fit.model[covariate]])[0])
    if not chain.axes.dims:
        raise ValueError(
            "the chain is the same in every row and series, so no covariate has an effect."
        )
    try:
        values = np.asarray(covariate, float)
        values = values[:, None] if values.shape == chain.outer[:-1] else values
        return chain.cases(
            (values[..., 0] if values.shape == (*chain.outer, 1) else values)[..., None]
        )[:, 0]
    except ValueError:
        raise ValueError(
            f"covariate has shape {np.shape(covariate)}, but needs one number for each of the "
            f"chain's {chain.outer} matrices."
        ) from None


def _warn_unless_a_curve(chain: LongRun, in_order: np.ndarray, shown: np.ndarray) -> None:
    moves = chain.between_states(0)
    every, some = (np.nansum(np.abs(np.diff(moves[rows], axis=0))) for rows in (in_order, shown))
    if every > 1.5 * some + 1e-6:
        warn(
            "The chain differs between rows in more than this covariate, so the curves are ragged. "
            "Hold each covariate in its own `pm.Data`, and name this one: the others are then "
            "fixed."
        )


@public
def plot_effect(
    idata: Any,
    covariate: Any,
    *,
    level: float = 0.9,
    ax: Any = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
    observed: Any = None,
    data: Mapping[str, Any] | None = None,
    series: Any = None,
    fresh: Sequence[str] | None = None,
    progressbar: bool = True,
) -> Any:
    """Draw the transition and stationary probabilities against a covariate, with credible bands.

    In continuous time the moves are those over one unit of time.

    Parameters
    ----------
    idata : ArviZ result, posterior Dataset or dict
    covariate : str or array_like
        The name of a ``pm.Data``. The chain's other ``pm.Data`` are then held at their means, or if
        they hold integers at the commonest, unless `data` gives them. Or its value in each row.
    level : float, default 0.9
        The probability in each band.
    ax : K + 1 matplotlib Axes, optional
        For the moves out of each state, and then the stationary probabilities.
    """
    source = Source(model, var_name, observed, data, series, progressbar, fresh, is_averaged=True)
    chain = analyse("plot_effect", idata, source, for_data=False).long_run()
    fit, name = (
        chain.fit,
        covariate if isinstance(covariate, str) else getattr(covariate, "name", None),
    )
    if is_named := isinstance(covariate, str) or any(covariate is v for v in fit.model.data_vars):
        if not {name, fit.model.name_for(name)} & (held := {v.name for v in fit.model.data_vars}):
            raise ValueError(f"covariate is {name!r}, but the model's pm.Data are {sorted(held)}.")
        if others := _others_held(chain, str(name)):
            source = source._replace(data=others | dict(data or {}))
            chain = analyse("plot_effect", idata, source, for_data=False).long_run()
    x = _by_case(chain, name if is_named else covariate)
    in_order = np.argsort(x, kind="stable")[: np.isfinite(x).sum()]
    wanted = np.linspace(x[in_order[0]], x[in_order[-1]], _MOST_POINTS)
    shown = in_order[np.unique(np.searchsorted(x[in_order], wanted))]
    _warn_unless_a_curve(chain, in_order, shown)
    numbers, names = fit.draws.spread(_MOST_DRAWS), canvas.state_names(chain.state_axis)
    moves = np.array([chain.between_states(n)[shown] for n in numbers])
    shares = np.array([(chain.by_state @ chain.at(n).occupancy).T[shown] for n in numbers])
    axes = canvas.panels(ax, len(names) + 1)
    for j, colour in enumerate(canvas.state_colours(len(names))):
        for i, each in enumerate(axes[:-1]):
            if i != j and moves[..., i, j].any():
                canvas.draw_band(each, x[shown], moves[..., i, j], colour, f"to {names[j]}", level)
        canvas.draw_band(axes[-1], x[shown], shares[..., j], colour, names[j], level)
    for each, title in zip(axes, [*(f"from {own}" for own in names), "stationary"], strict=True):
        each.set(title=title, xlabel=name or "covariate", ylim=(0, 1))
        if each.lines:
            each.legend(frameon=False, fontsize="small")
    axes[0].set_ylabel("probability")
    return axes
