"""Moving between parameters and states, for a search that has to look past the nearest peak."""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmhmm.angles.circular import on_the_line
from pmhmm.distributions.base.covariates import with_stand_ins
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.fitting.modes.allocations import Allocator
from pmhmm.fitting.modes.surface import Layout, Surface, interpreted
from pmhmm.inputs.observed import fill_gaps
from pmhmm.inputs.trial_values import current_value
from pmhmm.kernels.recursions.likelihood import log_likelihood
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.posterior.binding.regimes import Regimes
from pmhmm.posterior.families.selection import analysis_class

_STEPS = 25  # a rough fit of the emissions is enough to choose a peak


class Decoding(NamedTuple):
    """One variable's states at some parameters. Both are (K, R)."""

    smoothed: np.ndarray
    log_density: np.ndarray

    @property
    def fit(self) -> np.ndarray:
        """Each row's expected log density, which does not depend on the labels."""
        return (self.smoothed * np.where(self.smoothed > 0, self.log_density, 0)).sum(axis=0)


class Decodable:
    """An observed variable whose states each stand for a part of the data."""

    def __init__(self, name: str, parts: Any, value: Tensor, layout: Layout) -> None:
        conditioned, support = parts.chain_and_log_densities(value), parts.emission.support
        inputs = conditioned.kernel_inputs()
        self.name, self._structure = name, conditioned.chain.structure
        self._inputs = layout.evaluator(inputs)
        self.has_densities = not (support.by_column("discrete").all() or parts.emission.has_atoms)
        filled, gaps = map(current_value, fill_gaps(value, parts.missing, support))
        states = len(self._inputs(layout.origin)[0])
        self.regimes = Regimes.of(parts, states)
        columns = on_the_line(
            filled.reshape(gaps.size, -1).astype(float), support.by_column("circular")
        )
        self.allocator = Allocator(columns, ~gaps.ravel(), self.regimes.count)
        self.weights = pytensor.shared(np.zeros((states, gaps.size)))
        #: The emission's log-likelihood, if each row were in its states by those `weights`.
        self.weighted = (self.weights * pt.switch(pt.isneginf(inputs[0]), 0, inputs[0])).sum()

    def decoded(self, x: np.ndarray) -> Decoding:
        """Return the states' probabilities at a vector of parameters."""
        with np.errstate(all="ignore"):
            inputs = self._inputs(x)
        found = run(log_likelihood, self._structure, *inputs, np.ones(len(inputs[-1])))
        return Decoding(
            self.regimes.total(found.smoothed),
            self.regimes.log_densities(inputs[0], found.smoothed),
        )


class Guide:
    """A model's variables with regimes, and the fit of their emissions to guessed states.

    Its graphs are interpreted, so that the model is compiled only once.
    """

    def __init__(self, layout: Layout) -> None:
        model, self.layout = layout.model, layout
        self.variables: list[Decodable] = []
        for rv in dict.fromkeys(model.observed_RVs):
            if isinstance(op := rv.owner.op, HiddenStateRV):
                parts = with_stand_ins(op.parts(model.replace_rvs_by_values(rv.owner.inputs)))
                if analysis_class(parts).states_class.are_regimes:
                    own = Decodable(rv.name, parts, model.rvs_to_values[rv], layout)
                    self.variables += [own] * (own.allocator.states > 1)
        used = set(ancestors([each.weighted for each in self.variables]))
        if not (moving := [value for value in layout.moving if value in used]):
            self.variables = []
            return
        priors = model.logp([model.values_to_rvs[value] for value in moving])
        own_layout = Layout(model, layout.start, moving)
        with interpreted():
            logp = priors + sum(each.weighted for each in self.variables)
            function = own_layout.with_gradient(logp.astype(priors.dtype))
        self._emissions = Surface.of(own_layout, function)

    def decoded(self, x: np.ndarray) -> list[Decoding]:
        """Return each variable's states."""
        return [each.decoded(x) for each in self.variables]

    def fitted(self, weights: list[np.ndarray], x: np.ndarray | None = None) -> np.ndarray:
        """Return `x`, or the initial point, with the emissions fitted to those weights."""
        for variable, own in zip(self.variables, weights, strict=True):
            variable.weights.set_value(variable.regimes.over_tuples(own))
        layout, own_layout = self.layout, self._emissions.layout
        point = layout.point(layout.origin if x is None else x)
        found = own_layout.point(self._emissions.climb(own_layout.vector(point), _STEPS, 1e-5).x)
        return layout.vector(point | {name: found[name] for name in own_layout.places})
