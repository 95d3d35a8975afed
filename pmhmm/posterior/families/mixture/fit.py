"""A mixture as one chain, whose states are those of each component in turn."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax

from pmhmm.distributions.base.covariates import UnknownCovariates
from pmhmm.kernels.chains.structure import general
from pmhmm.kernels.recursions import decoding
from pmhmm.kernels.recursions.filtering import FILTERED, PREDICTED, StateWeights
from pmhmm.kernels.recursions.likelihood import LikelihoodResult
from pmhmm.kernels.runtime.compilation import run
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.posterior.binding.arguments import Source
from pmhmm.posterior.binding.axes import Axes, variable_axes
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.lookup import mixture_weights
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.routes.recursions import ALL_ROWS, BEST_PATH

_UNUSED = np.empty((0, 0))


class StackedFit(Fit):
    """Components that are one variable, along the axis before time. Each gets all the data."""

    def _settle_parts(self) -> UnknownCovariates | None:
        if (value := self.value_if_any) is not None:
            axis, shape = value.ndim - self.rv.owner.op.ndim_supp, lengths(value)
            count = self.parts.shape[-2]
            (count,) = (count,) if isinstance(count, int) else self.graph.cut([count])
            stacked = (*shape[:axis], count, *shape[axis:])
            self.value_if_any = pt.broadcast_to(pt.expand_dims(value, axis), stacked)
        return super()._settle_parts()

    def _named_axes(self, shape: tuple[int, ...]) -> Axes:
        axis = self._outer_ndim - 2
        own = variable_axes(self.model, self.name, (*shape[:axis], *shape[axis + 1 :]))
        return own[:axis] + Axes.of("component", range(shape[axis])) + own[axis:]


class Component(NamedTuple):
    """One component, and its place if its `analysis` holds them all."""

    analysis: Analysis
    place: int | None

    def own(self, values: np.ndarray, after: int = 0) -> np.ndarray:
        """Take its part of values whose axes are (..., series, rows) and then `after` more."""
        return values if self.place is None else values.take(self.place, axis=-2 - after)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Turn a kernel's (..., R) into its part, with the data's axes."""
        return self.own(values.reshape(*values.shape[:-1], *self.analysis.fit.axes.shape))

    def by_series(self, logp: np.ndarray) -> np.ndarray:
        """Add a kernel's log-likelihoods up to (..., 1), as the mixture's own logp does."""
        fit = self.analysis.fit
        return self.own(logp[fit.modelled].reshape(*fit.axes.shape[:-1], -1)).sum(-1, keepdims=True)


class MixtureFit(Fit):
    """It has its first component's data and labels, and solves every component for its results.

    Arrays over the components have the shape (C, ..., T), or (C, ..., 1) for whole series.
    """

    def __init__(self, idata: Any, source: Source, components: list[Component]) -> None:
        super().__init__(idata, source)
        self.components, self.unknown = components, None
        self.sizes = [each.analysis.fit.states for each in components]
        self.states, self.first_states = sum(self.sizes), np.cumsum([0, *self.sizes[:-1]])
        weights = self.graph.cut([mixture_weights(self.named)])
        self._weights = self.graph.compile("weights", lambda: weights)

    @cached_property
    def value(self) -> Tensor:
        _ = [each.analysis.fit.value for each in self.components]  # which check themselves
        return self.value_if_any

    @cached_property
    def ruled_out(self) -> np.ndarray:
        return np.concatenate([each.own(each.analysis.fit.ruled_out) for each in self.components])

    def log_prior(self, number: int) -> np.ndarray:
        """Return the log weights, (C, ..., 1)."""
        weights = np.broadcast_to(
            self._weights(number)[0], (*self.axes.shape[:-1], len(self.sizes))
        )
        with np.errstate(divide="ignore"):
            return np.log(np.moveaxis(weights, -1, 0))[..., None]

    def _run(self, number: int, solve: Callable[[Fit], Any]) -> tuple[list[Any], np.ndarray]:
        """Return each component's result, and its weight times its likelihood as a logarithm.

        A series may be impossible in some components, as a mover is among stayers.
        """
        found = [solve(each.analysis.fit) for each in self.components]
        pairs = zip(self.components, found, strict=True)
        joint = self.log_prior(number) + [each.by_series(own.logp) for each, own in pairs]
        if not np.isfinite(total := logsumexp(joint, axis=0)).all():
            self.components[0].analysis.fit.refuse_draw(number, total.sum())
        return found, joint

    def _likelihoods(self, number: int) -> tuple[list[LikelihoodResult], np.ndarray]:
        return self._run(number, lambda fit: fit.solution(number, ALL_ROWS))

    def shares(self, number: int) -> np.ndarray:
        """Return each series' probability of each component, (C, ..., 1)."""
        return softmax(self._likelihoods(number)[1], axis=0)

    def drawn_components(self, number: int, rng: np.random.Generator) -> np.ndarray:
        """Draw each series' component, (..., 1)."""
        shares = self.shares(number)
        return (shares.cumsum(axis=0)[:-1] <= rng.random(shares.shape[1:])).sum(axis=0)

    def _weighted(self, shares: np.ndarray, by_state: list[np.ndarray]) -> np.ndarray:
        each = zip(self.components, shares, by_state, strict=True)
        parts = [share * np.where(share > 0, own.by_row(x), 0) for own, share, x in each]
        return np.concatenate(parts).reshape(self.states, -1)

    def likelihood(self, number: int) -> LikelihoodResult:
        found, joint = self._likelihoods(number)
        smoothed = self._weighted(softmax(joint, axis=0), [each.smoothed for each in found])
        return LikelihoodResult(logsumexp(joint, axis=0).ravel(), smoothed, _UNUSED, _UNUSED)

    def state_weights(
        self, number: int, given: int, path: np.ndarray | None = None
    ) -> StateWeights:
        fits = [each.analysis.fit for each in self.components]
        steps = [fit.state_weights(number, PREDICTED) for fit in fits]
        terms = np.stack([c.by_row(s.terms) for c, s in zip(self.components, steps, strict=True)])
        after = self.log_prior(number) + terms.cumsum(axis=-1)
        if given == FILTERED:
            steps = [fit.state_weights(number, FILTERED) for fit in fits]
        shares = softmax(after if given == FILTERED else after - terms, axis=0)
        weights = self._weighted(shares, [each.weights for each in steps])
        mixed = logsumexp(after, axis=0) - logsumexp(after - terms, axis=0)
        return StateWeights(mixed.sum(axis=-1).ravel(), weights, mixed.ravel(), _UNUSED)

    def _path_in(self, chosen: np.ndarray, found: list[decoding.Decoded]) -> np.ndarray:
        each = zip(self.components, found, self.first_states, strict=True)
        paths = np.stack([component.by_row(own.path) + first for component, own, first in each])
        return np.take_along_axis(paths, chosen[None], axis=0).ravel()

    def best_path(self, number: int) -> np.ndarray:
        found, joint = self._run(number, lambda fit: fit.solution(number, BEST_PATH))
        return self._path_in(joint.argmax(axis=0), found)

    def random_path(self, number: int, rng: np.random.Generator) -> np.ndarray:
        def solve(fit: Fit) -> decoding.Decoded:
            inputs = fit.kernel_inputs(number)
            uniforms = rng.random(inputs.log_emission.shape[1])
            return run(decoding.sample_paths, general(fit.structure), *inputs, uniforms)

        return self._path_in(self.drawn_components(number, rng), self._run(number, solve)[0])
