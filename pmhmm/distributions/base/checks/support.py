"""Data that no state can emit, found while the model is built and not when sampling fails."""

from collections.abc import Iterator
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous, UnitContinuous

from pmhmm.angles.circular import CIRCULAR
from pmhmm.distributions.base.parts import Parts
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.joint import JointEmission
from pmhmm.inputs.dists import is_distribution, is_logit_normal, leaves_of
from pmhmm.inputs.observed import columns_of
from pmhmm.inputs.probabilities import first_where
from pmhmm.inputs.row_names import RowNames
from pmhmm.inputs.trial_values import known, trial_values
from pmhmm.ops.graphs.layout import Tensor

# These give a positive density to all that `inputs.observed` lets through.
_UNBOUNDED = (pm.Normal, pm.StudentT, pm.MvNormal, pm.Poisson, pm.NegativeBinomial)
_MOST_CHECKED = 20e6  # log densities, since they are worked out without compiling


def _leaves(emission: Emission) -> list[Tensor]:
    return [
        leaf for each in emission.components if is_distribution(each) for leaf in leaves_of(each)
    ]


def likely_cure(emission: Emission, value: float) -> str | None:
    """Guess why a value is outside the support, from the habits that usually lead there."""

    def has(*kinds: type) -> bool:
        return any(isinstance(leaf.owner.op, kinds) for leaf in _leaves(emission))

    is_positive = has(pm.Gamma, pm.Weibull, *PositiveContinuous.__subclasses__())
    is_share = has(*UnitContinuous.__subclasses__()) or any(map(is_logit_normal, _leaves(emission)))
    if has(*CIRCULAR) and abs(value) > 2 * np.pi:
        return (
            "Angles must be in radians, from -π to π: use `np.angle(np.exp(1j * np.deg2rad(y)))`."
        )
    if has(*CIRCULAR) and abs(value) > np.pi:
        return "Angles must run from -π to π: use `(y + np.pi) % (2 * np.pi) - np.pi`."
    if has(pm.Categorical, pm.Bernoulli) and value > 0:
        return "Categories are coded from 0. If yours count from 1, pass `y - 1`."
    if has(pm.Binomial, pm.BetaBinomial) and value > 0:
        return "It exceeds the number of trials, `n`."
    if has(pm.Geometric) and value == 0:
        return "`pm.Geometric` counts from 1. For counts from 0 use `pm.NegativeBinomial`."
    if is_share and value in (0, 1):
        return (
            f"Give {value:g} a probability of its own, by a `pm.Mixture` with "
            f"`pm.DiracDelta.dist({value:.1f})`."
        )
    if is_share and value > 1:
        return "Proportions run from 0 to 1. If these are percentages, pass `y / 100`."
    if is_positive and value == 0:
        return (
            "Give 0 a probability of its own by a hurdle, such as `pm.HurdleGamma.dist(psi, ...)` "
            "or `pm.HurdleLogNormal`."
        )
    if is_positive and value < 0:
        return "The emission is of positive numbers. If that is a code for a gap, make it NaN."
    return None


def _channels(
    parts: Parts, value: Tensor
) -> Iterator[tuple[Emission, Tensor, Tensor, tuple[Tensor, ...], int | None]]:
    """Yield each emission with its data, `missing`, bounds and, in a `Joint`, first column."""
    emission, bounds = parts.with_lags_from(value).emission, parts.masks.bounds
    if not isinstance(emission, JointEmission):
        yield emission, value, parts.missing, bounds, None
        return
    columns = columns_of(value, parts.missing, emission.support)
    for (piece, own), (values, flags) in zip(emission.each(), columns, strict=True):
        yield own, values, flags, tuple(map(piece.of, bounds)) * own.has_cdf, piece.first


def _impossible(logs: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """A density may be 0, finite or infinite at the edge of its support, by the parameters."""
    broken = [(each == -np.inf).all(axis=0) | ~(each < np.inf).all(axis=0) for each in logs]
    at_edge = np.isin(values, (0, 1)) if values.shape == broken[0].shape else False
    return np.all(broken, axis=0) | (np.any(broken, axis=0) & at_edge)


def impossible_value(parts: Parts, value: Tensor, names: RowNames) -> str | None:
    """Describe the first value that has no finite density near the initial point, if any."""
    rows = prod(size or 1 for size in known(parts.outer(value)))
    if rows * (parts.dynamics.states or 16) > _MOST_CHECKED:
        return None
    for emission, own, missing, bounds, column in _channels(parts, value):
        if all(isinstance(leaf.owner.op, _UNBOUNDED) for leaf in _leaves(emission)):
            continue
        logs, rules = emission.log_density(own, missing, bounds)
        is_block = logs.ndim > 1 + len(parts.outer(value))
        unscored = pt.shape_padright(parts.masks.lacks_past(value), is_block)
        if "known_states" in parts.options:
            ruled_out = parts.masks.ruled_out(parts.state_labels, parts.outer(value))
            logs = pt.switch(pt.shape_padright(ruled_out, is_block), -np.inf, logs)
        is_valid = pt.all([pt.all(rule.holds) for rule in rules]) if rules else np.True_
        trials, data = trial_values(pt.switch(unscored | ~is_valid, 0, logs)), trial_values(own)
        if not (trials and data and (wrong := _impossible(trials, data[0])).any()):
            continue
        at = first_where(wrong)
        seen = data[0][at]
        cure = likely_cure(emission, float(seen)) if seen.ndim == 0 else None
        if cure is None and parts.dynamics.states is None:
            continue  # a continuous state has been tried at a few points only
        if cure is None and "known_states" in parts.options:
            cure = "Check the emission's support, and that row of `known_states`."
        channel = () if column is None else (column + (at[-1] if is_block else 0),)
        place = names.element("observed", at[: len(at) - is_block], channel)
        others = f", and nor for {wrong.sum() - 1} more" * int(wrong.sum() > 1)
        return (
            f"{place} is {seen.tolist()}, and no state has a finite, positive density for it"
            f"{others}. {cure or 'Check the support of the emission, at the initial point too.'}"
        )
    return None
