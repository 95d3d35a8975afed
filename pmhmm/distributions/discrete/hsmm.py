"""The hidden semi-Markov model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmhmm.distributions.base.distribution import HiddenStateDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Parameters
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.discrete.markov import read_start
from pmhmm.distributions.discrete.semi_markov import SemiMarkov, parameter_names
from pmhmm.distributions.emissions.joint import read_emission
from pmhmm.dwell import Dwell
from pmhmm.hazards import Unstructured
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats, element, first_where, transition_matrix
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor, joined


class HSMMRV(HiddenStateRV):
    """The Op behind `HSMM`."""


class HSMM(HiddenStateDistribution):
    r"""A hidden semi-Markov model: an HMM whose stays may have any distribution of lengths.

    State k counts its stay in :math:`m_k` cells. From cell r it leaves with the hazard

    .. math:: c_k(r) = \Pr(\text{dwell} = r) / \Pr(\text{dwell} \ge r)

    and enters state j with probability ``jump[k, j]``. So the dwell law is exact up to
    :math:`m_k`, and geometric beyond. A step costs :math:`\sum m_k + K^2`.

    Parameters
    ----------
    name : str
    dwell : a law from `pmhmm.dwell`, or a list of K
    emission : unnamed distribution, or a list of K
        As in `HMM`.
    sizes : int, or a list of K
        The :math:`m_k`. Sizes that are too small bias the estimates: see `check_grid`.
    jump : tensor_like, broadcasts to (..., T, K, K), optional
        Where a stay leads; its diagonal is zero, or is left out to give (..., K, K - 1). It is
        needed for more than two states.
    init : tensor_like, broadcasts to (..., K), optional
        If given, the distribution of a state that is entered afresh at the first step. By default
        the chain starts stationary, part of the way through a stay.
    observed, categories, missing, series, late_entry, steps, dims, shape, size, initval
        As in `HMM`.

    Examples
    --------
    >>> import pymc as pm, pmhmm
    >>> quakes = pmhmm.datasets.earthquakes()
    >>> dwell, emission = pmhmm.dwell.poisson([12, 6]), pm.Poisson.dist([15.0, 26.0])
    >>> series = pmhmm.HSMM.dist(dwell, emission, sizes=30, steps=len(quakes))
    >>> print(pm.logp(series, quakes).eval().round(2))
    -355.36
    """

    rv_type = variable = HSMMRV

    def __new__(
        cls,
        name: str,
        dwell: Any,
        emission: Any,
        *,
        sizes: Any,
        jump: Any = None,
        init: Any = None,
        observed: Any = None,
        categories: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), lambda: emission)

    @classmethod
    def dist(
        cls,
        dwell: Any,
        emission: Any,
        *,
        sizes: Any,
        jump: Any = None,
        init: Any = None,
        series: Any = None,
        missing: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed HSMM. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("HSMM"):
            codes, _ = read_series(series)
            emitting = None if lags else read_emission(emission).states
            dwells, parameters, counts = _read_dwell(dwell)
            if jump is not None:
                jump = as_floats(jump, "jump")
                counts["jump"] = known_shape(jump)[-2] if jump.ndim > 1 else None
            counts |= {"sizes": len(sizes) if np.ndim(sizes) else None, "emission": emitting}
            states = _agreed(counts)
            parameters["jump"], trials = _read_jump(jump, states)
            start, per_series = read_start(
                init, states, trials, "jump", first_rows(codes), series is not None
            )
            laws = tuple(each.law for each in dwells)
            dynamics = SemiMarkov(laws, _read_sizes(sizes, states, dwells), per_series)
            return cls._unnamed(dynamics, parameters | start, emission, **options)


def _read_dwell(dwell: Any) -> tuple[list[Dwell], Parameters, dict[str, int | None]]:
    """Return the laws, their parameters, and the number of states that each of those implies."""
    listed = isinstance(dwell, list | tuple) and not isinstance(dwell, Dwell)
    dwells = list(dwell) if listed else [dwell]
    if not all(isinstance(each, Dwell) for each in dwells):
        raise TypeError(
            "dwell must be a law from `pmhmm.dwell`, or a list of them. "
            "Wrap a PyMC distribution in `pmhmm.dwell.from_dist`."
        )
    parameters: Parameters = {}
    counts: dict[str, int | None] = {"dwell": len(dwells) if listed else None}
    for k, (law, tensors) in enumerate(dwells):
        names = parameter_names(law, k if listed else None)
        for name, tensor, ndim in zip(names, tensors, law.parameters.values(), strict=True):
            parameters[name] = tensor
            if not listed and tensor.ndim > ndim and (count := known_shape(tensor)[-1 - ndim]) != 1:
                counts[name] = count
    return dwells, parameters, counts


def _agreed(counts: dict[str, int | None]) -> int:
    stated = {name: count for name, count in counts.items() if count is not None}
    if len(set(stated.values())) > 1:
        each = ", ".join(f"{name} has {count}" for name, count in stated.items())
        raise ValueError(f"the arguments disagree on the number of states: {each}.")
    if not stated:
        raise ValueError("nothing gives the number of states. Pass one of `sizes` for each.")
    (states,) = set(stated.values())
    if states < 2:
        raise ValueError("there must be at least two states, for a stay to end in another.")
    return states


def _read_sizes(sizes: Any, states: int, dwells: list[Dwell]) -> tuple[int, ...]:
    values = np.asarray(sizes)
    if values.dtype.kind not in "iu" or values.ndim > 1 or values.min() < 1:
        raise ValueError(f"sizes is {sizes!r}, but must be whole numbers of at least 1.")
    each = tuple(np.broadcast_to(values, states).tolist())
    for k, size in enumerate(each):
        law = dwells[k % len(dwells)].law
        if isinstance(law, Unstructured) and size <= law.free:
            raise ValueError(
                f"sizes is {size} for state {k}, but its {law.free} free probabilities and "
                f"their tail need {law.free + 1}."
            )
    return each


def _read_jump(jump: Tensor | None, states: int) -> tuple[Tensor, list[np.ndarray]]:
    if jump is None and states > 2:
        raise ValueError(
            f"with {states} states, `jump` must say where each stay leads: a ({states}, {states}) "
            "matrix with a zero diagonal and rows that sum to 1."
        )
    if jump is None:
        return transition_matrix(1 - np.eye(2), "jump")
    if known_shape(jump)[-2:] == (states, states - 1):
        rows, columns = np.indices((states, states))
        columns = np.where(rows == columns, states - 1, columns - (columns > rows))
        jump = joined([jump, pt.zeros(1)])[..., rows, columns]
    jump, trials = transition_matrix(jump, "jump")
    for values in trials:
        if (wrong := values * np.eye(states) != 0).any():
            at = first_where(wrong)
            raise ValueError(
                f"{element('jump', at)} is {values[at]:g}, but the diagonal must be zero: "
                "`dwell` alone decides how long a stay lasts."
            )
    return jump, trials
