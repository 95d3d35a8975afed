"""Results for a mixture: each component's own, weighted by what the data say of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import log_softmax, logsumexp

from pmhmm.kernels.recursions.filtering import OTHERS, PREDICTED
from pmhmm.limits import CONTINUOUS_COMPONENTS, MIXTURE
from pmhmm.posterior.binding.axes import Axes
from pmhmm.posterior.binding.horizon import Horizon
from pmhmm.posterior.binding.series_end import SeriesEnd
from pmhmm.posterior.families.base.analysis import Analysis
from pmhmm.posterior.families.base.forecaster import Forecaster, Paths
from pmhmm.posterior.families.base.row_laws import RowLaw, RowLaws
from pmhmm.posterior.families.base.states import States
from pmhmm.posterior.families.mixture.fit import MixtureFit


class MixtureStates(States):
    """The states of each component in turn."""

    fit: MixtureFit

    @property
    def count(self) -> int:
        return sum(each.analysis.states.count for each in self.fit.components)

    def named(self, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self.fit.components, np.split(weights, self.fit.first_states[1:]), strict=True)
        return np.concatenate([each.analysis.states.named(own) for each, own in pairs])

    def labelled_paths(self, paths: np.ndarray, axes: Axes) -> xr.DataArray:
        numbers = np.r_[self.named(np.eye(self.fit.states)).argmax(axis=0), -1].astype(paths.dtype)
        return self.fit.labelled(numbers[paths], axes, f"{self.fit.name}_state", per_draw=True)

    @property
    def axis(self) -> Axes:
        sizes = [each.analysis.states.count for each in self.fit.components]
        axis = Axes.of("state", range(self.count))
        axis = axis.with_coord("component", axis.dims, np.repeat(np.arange(len(sizes)), sizes))
        return axis.with_coord("own_state", axis.dims, np.concatenate([*map(np.arange, sizes)]))


@dataclass(frozen=True)
class MixtureForecaster(Forecaster):
    """Draws each series' component, and goes on in that."""

    fit: MixtureFit
    each: list[Forecaster]
    has_states: bool

    @property
    def axes(self) -> Axes:
        return self.fit.axes[:-1] + self.future.axes[len(self.future.shape) - 1 :]

    def paths(self, rng: np.random.Generator) -> Paths:
        fit, event = self.fit, self.fit.event_axes.shape
        chosen = fit.stack(lambda number: fit.drawn_components(number, rng))[None]
        values, states = [], []
        for component, forecaster, first in zip(
            fit.components, self.each, fit.first_states, strict=True
        ):
            paths, shape = forecaster.paths(rng), (-1, *forecaster.future.shape)
            values.append(component.own(paths.values.reshape(*shape, *event), len(event)))
            if self.has_states and paths.states is not None:
                states.append(component.own(paths.states.reshape(shape)) + first)
        per_value = chosen.reshape(*chosen.shape, *[1] * len(event))
        return Paths(
            np.take_along_axis(np.stack(values), per_value, 0)[0],
            np.take_along_axis(np.stack(states), chosen, 0)[0] if states else None,
        )


class MixtureAnalysis(Analysis):
    """It can do what the table allows a mixture, and each of its components."""

    states_class = MixtureStates
    fit: MixtureFit

    def _family(self) -> str:
        return MIXTURE

    def _conditions(self) -> set[str]:
        is_continuous = any(each.analysis.can("latent_path") for each in self.fit.components)
        return {CONTINUOUS_COMPONENTS} if is_continuous else set()

    def can(self, feature: str) -> bool:
        return super().can(feature) and all(c.analysis.can(feature) for c in self.fit.components)

    def component_shares(self) -> Callable[[int], np.ndarray]:
        return lambda number: np.moveaxis(self.fit.shares(number)[..., 0], 0, -1)

    def row_laws(self, given: int, with_tails: bool) -> RowLaws:
        fit, event = self.fit, self.fit.event_axes.shape
        laws = [each.analysis.row_laws(given, with_tails) for each in fit.components]
        steps = [each.analysis.row_laws(PREDICTED, False) for each in fit.components]

        def stacked(arrays: list[np.ndarray], event: tuple[int, ...] = ()) -> np.ndarray:
            pairs = zip(fit.components, arrays, strict=True)
            return np.stack(
                [c.own(x.reshape(*c.analysis.fit.axes.shape, *event), len(event)) for c, x in pairs]
            )

        def evaluate(number: int) -> RowLaw:
            found = [law(number) for law in laws]
            terms = stacked([each.density for each in found])
            if given == OTHERS:
                seen = stacked([law(number).density for law in steps]).sum(axis=-1, keepdims=True)
            else:
                seen = terms.cumsum(axis=-1)
            shares = log_softmax(fit.log_prior(number) + seen - terms, axis=0)
            density = logsumexp(shares + terms, axis=0).ravel()
            if not with_tails:
                return RowLaw(density)
            shares = shares.reshape(*shares.shape, *[1] * len(event))
            tails = zip(*((each.below, each.at, each.above) for each in found), strict=True)
            return RowLaw(density, *(logsumexp(shares + stacked([*x], event), 0) for x in tails))

        return evaluate

    def forecaster(
        self, horizon: Horizon, data: Mapping[str, Any] | None, end: SeriesEnd | None = None
    ) -> Forecaster:
        each = [own.analysis.forecaster(horizon, data) for own in self.fit.components]
        return MixtureForecaster(each[0].future, self.fit, each, self.can("viterbi"))
