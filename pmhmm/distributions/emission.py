"""Emissions: any PyMC distribution whose last batch axis is the state, or one for each state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point

from pmhmm.inputs.dists import check_unnamed, evaluated, guarded_logp, is_distribution, resized
from pmhmm.inputs.observed import Support, fill_gaps
from pmhmm.inputs.probe import known
from pmhmm.inputs.shapes import Argument
from pmhmm.ops.checks import Rule
from pmhmm.ops.layout import Shape, Tensor, broadcast, expanded, last_axis_first, lengths

_COUNTS = (
    pm.Bernoulli,
    pm.BetaBinomial,
    pm.Binomial,
    pm.Categorical,
    pm.DirichletMultinomial,
    pm.DiscreteWeibull,
    pm.Geometric,
    pm.HyperGeometric,
    pm.Multinomial,
    pm.NegativeBinomial,
    pm.Poisson,
)


def _is_count(dist: Tensor) -> bool:
    op = dist.owner.op
    if isinstance(op, _COUNTS):
        return True
    if isinstance(op, pm.Truncated):
        return isinstance(op.base_rv_op, _COUNTS)
    wrapped = [v for v in dist.owner.inputs if is_distribution(v) and v.name is None]
    return isinstance(op, SymbolicRandomVariable) and _are_counts(wrapped)


def _are_counts(dists: list[Tensor]) -> bool:
    spread = [dist for dist in dists if not isinstance(dist.owner.op, pm.DiracDelta)]
    return bool(spread) and all(map(_is_count, spread))


@dataclass(frozen=True)
class Emission:
    """What each state emits."""

    components: tuple[Tensor, ...]
    listed: bool  # one component per state, as opposed to one with a state axis
    support: Support

    @classmethod
    def read(cls, emission: Any) -> "Emission":
        """Check the user's `emission` argument."""
        if isinstance(emission, Emission):
            return emission
        listed = isinstance(emission, list | tuple)
        components = tuple(emission) if listed else (emission,)
        if not components:
            raise ValueError("emission is an empty list, but needs one distribution per state.")
        for k, component in enumerate(components):
            check_unnamed(component, f"emission[{k}]" if listed else "emission")
        event_ndims = {component.owner.op.ndim_supp for component in components}
        if len(event_ndims) > 1:
            raise ValueError("the emission list mixes distributions of different dimensions.")
        spread = [c for c in components if not isinstance(c.owner.op, pm.DiracDelta)]
        continuous = {c.dtype.startswith("float") for c in spread or components[:1]}
        if len(continuous) > 1:
            raise ValueError(
                "the emission list mixes discrete and continuous distributions, whose "
                "probabilities and densities cannot be compared."
            )
        dtype = (spread or components)[0].dtype if True in continuous else "int64"
        return cls(components, listed, Support(dtype, event_ndims.pop(), _are_counts(spread)))

    def _batch(self, component: Tensor) -> Shape:
        return lengths(component)[: component.ndim - self.support.event_ndim]

    @property
    def event_shape(self) -> Shape:
        """The shape of one observation."""
        return lengths(self.components[0])[len(self._batch(self.components[0])) :]

    @property
    def states(self) -> int | None:
        """K, if the emission tells it."""
        if self.listed:
            return len(self.components)
        count = known((1, *self._batch(self.components[0])))[-1]
        return None if count == 1 else count

    def arguments(self, states: int | None) -> list[Argument]:
        """Check the number of states, and return what must broadcast against the data."""
        if self.listed:
            if states not in (None, len(self.components)):
                raise ValueError(
                    f"emission lists {len(self.components)} distributions but there are {states} "
                    "states. It needs one per state."
                )
            return [
                Argument(f"emission[{k}]", self._batch(component), unit="distribution")
                for k, component in enumerate(self.components)
            ]
        batch = self._batch(self.components[0])
        if states and batch and known(batch)[-1] not in (None, 1, states):
            raise ValueError(
                f"emission has batch shape {known(batch)} but there are {states} states. Its last "
                f"batch axis is the state: ({states},), or (T, {states}) with covariates."
            )
        return [Argument("emission", batch[:-1], batch[-1:], "row of distributions")]

    def by_state(
        self, function: Callable[[Tensor, Tensor], Tensor], value: Tensor
    ) -> tuple[Tensor, list[Rule]]:
        """Apply `pm.logp` or its like to data (..., T). The result broadcasts to (K, ..., T)."""
        event_ndim = self.support.event_ndim
        ndim = value.ndim - event_ndim
        if not self.listed:
            terms, rules = evaluated(
                function, self.components[0], pt.expand_dims(value, ndim), event_ndim
            )
            return last_axis_first(terms), rules
        pairs = [evaluated(function, component, value, event_ndim) for component in self.components]
        shape = broadcast(lengths(value)[:ndim], *(lengths(terms) for terms, _ in pairs))
        stacked = pt.stack([expanded(terms, shape) for terms, _ in pairs])
        return stacked, [rule for _, rules in pairs for rule in rules]

    @property
    def has_cdf(self) -> bool:
        """Whether PyMC knows its cdf."""
        if self.support.event_ndim:
            return False
        try:
            for component in self.components:
                pm.logcdf(
                    component, pt.tensor(dtype=component.dtype, shape=(None, *component.type.shape))
                )
        except (NotImplementedError, TypeError):
            return False
        return True

    def at_one_value(self, observation: np.ndarray) -> Tensor:
        """Return one observation's log densities: (K, ..., T) with 1 where they cannot vary.

        Those are the parameters' axes, which a stated `shape` may exceed.
        """
        ndim = max(len(self._batch(component)) for component in self.components) - (not self.listed)
        value = pt.constant(observation.reshape((1,) * max(ndim, 1) + observation.shape))
        return self.by_state(pm.logp, value)[0]

    def log_density(self, value: Tensor, missing: Tensor) -> tuple[Tensor, list[Rule]]:
        """Return log p(y_t | state), 0 at gaps. It broadcasts to (K, ..., T)."""
        filled, gaps = fill_gaps(value, missing, self.support)
        terms, rules = self.by_state(guarded_logp, filled)
        return pt.switch(gaps, 0.0, terms), rules

    def candidates(self, shape: Shape, states: Any) -> list[Tensor]:
        """Return independent random values for every step and state."""
        size = shape if self.listed else (*shape, states)
        return [resized(component, size) for component in self.components]

    def typical(self, shape: Shape, states: Any) -> list[Tensor]:
        """Like `candidates`, with support points in place of random values."""
        return [support_point(candidate) for candidate in self.candidates(shape, states)]

    def select(self, candidates: list[Tensor], path: Tensor) -> Tensor:
        """Pick the candidate of the state that `path`, (..., T), is in."""
        cast = [candidate.astype(self.support.dtype) for candidate in candidates]
        stacked = pt.stack(cast, axis=path.ndim) if self.listed else cast[0]
        event = lengths(stacked)[path.ndim + 1 :]
        rows = stacked.reshape((-1, *lengths(stacked)[path.ndim :]))
        return rows[pt.arange(rows.shape[0]), path.ravel()].reshape((*lengths(path), *event))
