"""Emissions: any PyMC distribution whose last batch axis is the state, or one for each state."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pytensor.graph.traversal import ancestors

from pmhmm._compat.custom_dists import make_rebuildable
from pmhmm.angles.circular import is_angle
from pmhmm.distributions.emissions import atoms, partial_vectors
from pmhmm.distributions.emissions.log_probabilities import LOG_PROBABILITIES
from pmhmm.inputs.dists import applied, check_unnamed, evaluated, is_distribution, resized
from pmhmm.inputs.evidence import is_censored, open_ends
from pmhmm.inputs.log_densities import guarded_logp
from pmhmm.inputs.observed import Support, cell_gaps, fill_gaps
from pmhmm.inputs.shapes import Argument
from pmhmm.inputs.trial_values import known
from pmhmm.intervals import log_interval, log_lower_tail
from pmhmm.ops.emissions.transposition import conditions_alike, last_axes_first
from pmhmm.ops.graphs.checks import Rule, require
from pmhmm.ops.graphs.layout import (
    Shape,
    Tensor,
    broadcast,
    expanded,
    flatten_leading,
    lengths,
    static,
)

#: The lower and upper bounds of `censored`, or none.
Bounds = tuple[Tensor, ...]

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


def is_count(dist: Tensor) -> bool:
    """Whether it is known to be of whole numbers from 0 up."""
    op = dist.owner.op
    if isinstance(op, _COUNTS):
        return True
    if isinstance(op, pm.Truncated):
        return isinstance(op.base_rv_op, _COUNTS)
    wrapped = [v for v in dist.owner.inputs if is_distribution(v) and v.name is None]
    return isinstance(op, SymbolicRandomVariable) and _are_counts(wrapped)


def _are_counts(dists: list[Tensor]) -> bool:
    spread = [dist for dist in dists if not isinstance(dist.owner.op, pm.DiracDelta)]
    return bool(spread) and all(map(is_count, spread))


def with_same_axes(*by_state: Tensor) -> list[Tensor]:
    """Give tensors of shape (K, ..., T) as many leading axes as the one that has most."""
    ndim = max(each.ndim for each in by_state)
    return [pt.expand_dims(each, tuple(range(1, 1 + ndim - each.ndim))) for each in by_state]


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
        if inspect.isfunction(emission):
            raise TypeError("emission is a function. For one of `past`, pass `lags=` as well.")
        listed = isinstance(emission, list | tuple)
        components = tuple(emission) if listed else (emission,)
        if not components:
            raise ValueError("emission is an empty list, but needs one distribution per state.")
        for k, component in enumerate(components):
            check_unnamed(component, f"emission[{k}]" if listed else "emission")
            make_rebuildable(component)
        event_ndims = {component.owner.op.ndim_supp for component in components}
        if len(event_ndims) > 1:
            raise ValueError("the emission list mixes distributions of different dimensions.")
        spread = [c for c in components if not isinstance(c.owner.op, pm.DiracDelta)]
        continuous = {c.dtype.startswith("float") for c in spread or components[:1]}
        if len(continuous) > 1:
            raise ValueError(
                "the emission list mixes discrete and continuous distributions, whose "
                "probabilities and densities cannot be compared. For channels, use `Joint`."
            )
        dtype = (spread or components)[0].dtype if True in continuous else "int64"
        support = Support(dtype, event_ndims.pop(), _are_counts(spread))._replace(
            circular=any(map(is_angle, components)),
            has_marginals=all(map(partial_vectors.has_marginals, components)),
        )
        return cls(components, listed, support)

    def batch(self, component: Tensor) -> Shape:
        """Return a component's batch shape."""
        return lengths(component)[: component.ndim - self.support.event_ndim]

    @property
    def event_shape(self) -> Shape:
        """The shape of one observation."""
        return lengths(self.components[0])[len(self.batch(self.components[0])) :]

    @property
    def states(self) -> int | None:
        """K, if the emission tells it."""
        if self.listed:
            return len(self.components)
        count = known((1, *self.batch(self.components[0])))[-1]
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
                Argument(f"emission[{k}]", self.batch(component), unit="distribution")
                for k, component in enumerate(self.components)
            ]
        batch = self.batch(self.components[0])
        if states and batch and known(batch)[-1] not in (None, 1, states):
            raise ValueError(
                f"emission has batch shape {known(batch)} but there are {states} states. Its last "
                f"batch axis is the state: ({states},), or (T, {states}) with covariates."
            )
        return [Argument("emission", batch[:-1], batch[-1:], "row of distributions")]

    def by_state(
        self, function: Callable[..., Tensor], *values: Tensor
    ) -> tuple[Tensor, list[Rule]]:
        """Apply `pm.logp` or its like to data (..., T). The result broadcasts to (K, ..., T)."""
        event_ndim = self.support.event_ndim
        ndim = values[0].ndim - event_ndim
        if not self.listed:
            widened = [pt.expand_dims(value, ndim) for value in values]
            terms, rules = evaluated(function, self.components[0], widened, event_ndim)
            rules = [rule._replace(holds=conditions_alike(rule.holds)) for rule in rules]
            return last_axes_first(terms, set(ancestors([*self.components, *values]))), rules
        pairs = [evaluated(function, each, values, event_ndim) for each in self.components]
        shape = broadcast(lengths(values[0])[:ndim], *(lengths(terms) for terms, _ in pairs))
        stacked = pt.stack([expanded(terms, shape) for terms, _ in pairs])
        return stacked, [rule for _, rules in pairs for rule in rules]

    @property
    def has_partial_vectors(self) -> bool:
        """Whether a missing cell may have to be drawn given others in its row."""
        return self.support.has_marginals or any(
            p.support.has_marginals for p in self.support.pieces
        )

    @property
    def cdf_by_column(self) -> np.ndarray:
        """`has_cdf`, for each channel of a `Joint`."""
        return np.array(self.has_cdf)

    @property
    def has_atoms(self) -> bool:
        """Whether it is continuous, and yet some value has a probability of its own."""
        return self._is_continuous and any(map(atoms.has_atoms, self.components))

    @property
    def _is_continuous(self) -> bool:
        return not (self.support.discrete or self.support.event_ndim)

    def _scored(self, value: Tensor) -> tuple[Tensor, list[Rule]]:
        """Return each state's log density, or where any state has an atom, its log probability."""
        if not self._is_continuous:
            return self.by_state(guarded_logp, value)
        if not self.has_atoms:
            return self.by_state(atoms.log_density_off_atoms, value)
        at_atom = (self.by_state(atoms.atom_indicator, value)[0] > 0).any(axis=0)
        # The density there is discarded, but it has to have a finite gradient.
        other = pt.switch(at_atom, -np.inf, value).max()
        elsewhere = pt.switch(at_atom, pt.switch(pt.isinf(other), 0.5, other), value)
        densities, rules = self.by_state(atoms.log_density_off_atoms, elsewhere)
        masses, _ = self.by_state(atoms.log_atom, value)
        return pt.switch(at_atom, *with_same_axes(masses, densities)), rules

    def at(self, what: str, *values: Tensor) -> Tensor:
        """Return one of `LOG_PROBABILITIES` in each state.

        A `Joint`'s channels are added up for "logp", and are otherwise on a last axis.
        """
        if "logp" in what and self.has_atoms:
            return self._scored(*values)[0]
        return self.by_state(LOG_PROBABILITIES[what], *values)[0]

    def varies_in_time(self, states: int | None) -> bool:
        """Whether its parameters have an axis for time."""
        return any(known((1, *each.against_data))[-1] != 1 for each in self.arguments(states))

    @property
    def has_cdf(self) -> bool:
        """Whether PyMC knows its cdf."""
        if self.support.event_ndim:
            return False
        try:
            for component in self.components:
                x = pt.tensor(dtype=component.dtype, shape=(None, *component.type.shape))
                applied(log_lower_tail, component, x)
        except (NotImplementedError, TypeError):
            return False
        return True

    def at_one_value(self, observation: np.ndarray) -> Tensor:
        """Return one observation's log densities: (K, ..., T) with 1 where they cannot vary.

        Those are the parameters' axes, which a stated `shape` may exceed.
        """
        ndim = max(len(argument.outer) for argument in self.arguments(None))
        value = pt.constant(observation.reshape((1,) * max(ndim, 1) + observation.shape))
        return self.by_state(pm.logp, value)[0]

    def _of_seen_cells(self, filled: Tensor, is_gap: Tensor) -> tuple[Tensor, list[Rule]]:
        """A partly missing row needs a factorisation of its own, which the others are spared."""
        is_shared = all(n == 1 for each in self.arguments(None) for n in static(each.outer))
        rows = partial_vectors.partial_rows(is_gap)
        if rows is None or not (len(rows) and is_shared and is_gap.type.shape == filled.type.shape):
            return self.by_state(partial_vectors.log_marginal, filled, ~is_gap)
        own = (flatten_leading(cells, 1)[rows] for cells in (filled, ~is_gap))
        partial, rules = self.by_state(partial_vectors.log_marginal, *own)
        whole = self._scored(filled)[0]
        flat = whole.reshape((lengths(whole)[0], -1))
        return flat[:, rows].set(partial.reshape((-1, len(rows)))).reshape(lengths(whole)), rules

    def log_density(
        self, value: Tensor, missing: Tensor, bounds: Bounds = ()
    ) -> tuple[Tensor, list[Rule]]:
        """Return log p(y_t | state), 0 at gaps. It broadcasts to (K, ..., T)."""
        filled, gaps = fill_gaps(value, missing, self.support)
        if not self.support.has_marginals:
            terms, rules = self._scored(filled)
        elif partial_vectors.may_be_partial(
            cells := cell_gaps(value, missing, self.support), missing
        ):
            terms, rules = self._of_seen_cells(filled, cells)
        else:
            message = "An observation is partly missing, and none was when the model was compiled."
            terms, rules = self._scored(require(filled, gaps | ~cells.any(axis=-1), message))
        terms = pt.switch(gaps, 0.0, terms)
        if not bounds:
            return terms, rules
        lower, upper = bounds
        contradicts = (lower > upper) | (~gaps & ((filled < lower) | (filled > upper)))
        ends = (expanded(end, lengths(value)) for end in open_ends(*bounds))
        terms = pt.switch(is_censored(*bounds), self.by_state(log_interval, *ends)[0], terms)
        return require(terms, ~contradicts, "A value lies outside its `censored` bounds."), rules

    def size(self, shape: Shape, states: Any) -> Shape:
        """Return the batch shape at which a component has a value for every step and state."""
        return shape if self.listed else (*shape, states)

    def along(self, path: Tensor, states: Any, typical: bool = False) -> Tensor:
        """Return random values, or else support points, of the states in `path`, (..., T)."""
        each = [
            resized(component, self.size(lengths(path), states)) for component in self.components
        ]
        return self._picked([*map(support_point, each)] if typical else each, path)

    def completed(self, path: Tensor, states: Any, values: Tensor, is_given: Tensor) -> Tensor:
        """Return the values, with random ones along the path wherever they are not given."""
        if not self.support.has_marginals:
            return pt.switch(is_given, values, self.along(path, states))
        given = [x if self.listed else x[..., None, :] for x in (values, is_given)]
        size = self.size(lengths(path), states)
        each = [partial_vectors.drawn_given(c, given[0], given[1], size) for c in self.components]
        return pt.switch(is_given, values, self._picked(each, path))

    def _picked(self, each: list[Tensor], path: Tensor) -> Tensor:
        """From each component's values for all steps, take those of the path's states."""
        cast = [values.astype(self.support.dtype) for values in each]
        stacked = pt.stack(cast, axis=path.ndim) if self.listed else cast[0]
        event = lengths(stacked)[path.ndim + 1 :]
        rows = stacked.reshape((-1, *lengths(stacked)[path.ndim :]))
        return rows[pt.arange(rows.shape[0]), path.ravel()].reshape((*lengths(path), *event))
