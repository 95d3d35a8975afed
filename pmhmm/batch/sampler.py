"""PyMC's NUTS, on functions that are compiled once. `pm.sample` compiles them at every call."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.blocking import DictToArrayBijection
from pymc.exceptions import SamplingError
from pymc.initial_point import make_initial_point_fn
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pmhmm._compat.versions import AFTER_WARMUP, group, set_group
from pmhmm.batch.template import Series, Template
from pmhmm.fitting.modes.surface import Point
from pmhmm.inputs.observed import GAP

_STARTS = 11  # as many as `pm.sample` tries


@dataclass(frozen=True)
class Settings:
    """The options that need no compiling."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    max_treedepth: int


class Sampler:
    """A model's compiled functions. They read its ``pm.Data``, so they serve one fit at a time."""

    def __init__(
        self,
        template: Template,
        initvals: dict[str, Any],
        var_names: list[str],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.template, self.compile_kwargs = template, compile_kwargs
        self.model = model = template.model
        self.jittered = make_initial_point_fn(
            model=model, overrides=initvals, jitter_rvs=set(model.free_RVs)
        )
        self.kept = [v for v in model.unobserved_value_vars if v.name in var_names]
        self.keep = pm.compile(
            model.value_vars, self.kept, on_unused_input="ignore", **compile_kwargs
        )
        self._logps: dict[Any, Any] = {}

    def _logp(self, point: Point) -> Any:
        """Return the logp and its gradient. The parameters' shapes are compiled into it."""
        shapes = tuple(value.shape for value in point.values())
        if shapes not in self._logps:
            function = self.model.logp_dlogp_function(
                ravel_inputs=True, initial_point=point, **self.compile_kwargs
            )
            function.set_extra_values({})
            self._logps[shapes] = function
        return self._logps[shapes]

    def _start(self, rng: np.random.Generator) -> Point:
        for _ in range(_STARTS):
            drawn = self.jittered(int(rng.integers(2**30)))
            point = {v.name: np.array(drawn[v.name]) for v in self.model.value_vars}
            logp, gradient = self._logp(point)(DictToArrayBijection.map(point))
            if np.isfinite(logp) and np.isfinite(gradient).all():
                return point
        raise SamplingError(
            f"the logp or its gradient is not finite at any of {_STARTS} starts; the last logp is "
            f"{logp}. Are the data possible? Try `model.debug()` in `fits.model_for(label)`."
        )

    def _chain(self, number: int, rng: np.random.Generator, settings: Settings) -> NDArray:
        point = self._start(rng)
        centre = DictToArrayBijection.map(point).data
        # A new step, so that no tuning is carried from one series to the next.
        step = pm.NUTS(
            potential=QuadPotentialDiagAdapt(
                len(centre), centre, np.ones_like(centre), 10, rng=rng.spawn(1)[0]
            ),
            logp_dlogp_func=self._logp(point),
            initial_point=point,
            rng=rng,
            target_accept=settings.target_accept,
            max_treedepth=settings.max_treedepth,
        )
        for _ in range(settings.tune):
            point, _ = step.step(point)
        step.stop_tuning()
        # PyMC's warnings are objects that no file can hold.
        dtypes = {name: kind for name, kind in step.stats_dtypes[0].items() if name != "warning"}
        trace = NDArray(vars=self.kept, fn=self.keep, test_point=point)
        trace.setup(settings.draws, number, [dtypes])
        for _ in range(settings.draws):
            point, (stats,) = step.step(point)
            trace.record(point, [{k: stats[k] for k in dtypes if k in stats}], **AFTER_WARMUP)
        return trace

    def fit(self, series: Series, seed: list[int], settings: Settings) -> Any:
        """Return the ArviZ result for one series."""
        rngs, began = np.random.default_rng(seed).spawn(settings.chains), time.monotonic()
        with self.template.holding(series):
            traces = [self._chain(number, rng, settings) for number, rng in enumerate(rngs)]
            idata = pm.to_inference_data(MultiTrace(traces), save_warmup=False)
        seconds = time.monotonic() - began
        idata.posterior.attrs.update(sampling_time=seconds, tuning_steps=settings.tune)
        if (observed := group(idata, "observed_data")) is not None:
            gappy = {name: v.where(v != GAP) for name, v in observed.items() if (v == GAP).any()}
            set_group(idata, "observed_data", observed.assign(gappy).assign_attrs(pmhmm_fit_each=1))
        return idata
