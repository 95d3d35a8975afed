"""Running NUTS from given points, on the same compiled log density that the search has used."""

import ctypes
import dataclasses
import difflib
import importlib.util
import inspect
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pmhmm._compat.versions import group, low_rank_adaptation, set_group
from pmhmm.fitting.modes.surface import Layout, Surface
from pmhmm.posterior.binding.axes import variable_axes

#: From a chain's seed to its first point.
Start = Callable[[int], np.ndarray]
_NUTS_OPTIONS = {"target_accept", "max_treedepth"}
_MOST_CORRELATED, _LEAST_TUNING = 200, 300  # parameters and steps, for a mass matrix of low rank
_NESTED = {"nuts", "nuts_sampler_kwargs"}
# Any other argument needs `pm.sample` itself.
_FOR_NUTPIE = _NUTS_OPTIONS | _NESTED | {"cores", "progressbar", "quiet", "var_names"}
_FOR_NUTPIE |= {"nuts_sampler", "discard_tuned_samples", "compute_convergence_checks"}


def check_options(options: dict[str, Any]) -> None:
    """Refuse what `pm.sample` would refuse only after the search."""
    known = {*inspect.signature(pm.sample).parameters, *_NUTS_OPTIONS, *_NESTED} - {"kwargs"}
    known |= {method.name for method in STEP_METHODS}
    for name in options.keys() - known:
        close = difflib.get_close_matches(name, [*known, "order_by"], 1)
        advice = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"there is no argument {name!r}, here or in `pm.sample`.{advice}")
    if not 0 < options.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept is {options['target_accept']}, but must be in (0, 1).")
    if not options.get("return_inferencedata", True):
        raise ValueError("return_inferencedata must be True, as the checks need an ArviZ result.")
    sampler = options.get("nuts_sampler") or "pymc"
    if sampler not in (samplers := ("pymc", "nutpie", "numpyro", "blackjax")):
        raise ValueError(f"nuts_sampler is {sampler!r}, but must be one of {list(samplers)}.")
    if importlib.util.find_spec(sampler) is None:
        raise ImportError(f"{sampler} is not installed. Run `pip install {sampler}`.")


def _nuts_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take out those of NUTS itself, in any of the places where PyMC has accepted them."""
    found = {name: options.pop(name) for name in _NUTS_OPTIONS & options.keys()}
    for name in _NESTED:
        found |= options.pop(name, None) or {}
    return found


class PyMCSampler:
    """`pm.sample`, with a NUTS step of ours unless the user's options call for another."""

    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        self.layout, self.options = layout, dict(options)
        compile_kwargs = dict(options.get("compile_kwargs") or {})
        if backend := options.get("backend"):
            compile_kwargs["mode"] = backend.upper()
        self._function = layout.with_gradient(layout.model.logp(), **compile_kwargs)
        self.surface = Surface.of(layout, self._function)

    def run(self, start: Start, variances: np.ndarray, **settings: Any) -> Any:
        """Return the chains. `variances` is a first guess at the mass matrix."""
        layout, options, model = self.layout, dict(self.options), self.layout.model
        starts = np.array([start(settings["random_seed"] + n) for n in range(settings["chains"])])
        initvals: Any = [*map(layout.natural(model.free_RVs), starts)]
        sampler = options["nuts_sampler"] = options.get("nuts_sampler") or "pymc"
        if sampler == "nutpie":
            initvals = initvals[0]  # through `pm.sample` it takes only one
        elif sampler == "pymc" and not (model.discrete_value_vars or {"step", "init"} & {*options}):
            mean = starts.mean(axis=0)
            options["step"] = pm.NUTS(
                potential=QuadPotentialDiagAdapt(len(mean), mean, variances, 10),
                logp_dlogp_func=self._function,
                initial_point=layout.point(starts[0]),
                model=model,
                **_nuts_options(options),
            )
        return pm.sample(initvals=initvals, model=model, **settings, **options)


class NutpieSampler:
    """nutpie's own interface, since `pm.sample` would compile again and jitter the starts."""

    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        import nutpie

        self.layout, self.options = layout, dict(options)
        self._compiled = nutpie.compile_pymc_model(layout.model, var_names=options.get("var_names"))
        self.surface = Surface(layout, self._evaluate)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        arrays = np.ascontiguousarray(x, float), np.zeros(len(x)), np.zeros(1)
        pointers = (each.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for each in arrays)
        compiled = self._compiled
        failed = compiled.compiled_logp_func.ctypes(
            len(x), *pointers, compiled.user_data.ctypes.data
        )
        return -np.inf if failed else arrays[2][0], arrays[1]

    def run(self, start: Start, variances: np.ndarray, **settings: Any) -> Any:
        """Return the chains. nutpie finds its own first mass matrix."""
        import nutpie

        options, began = dict(self.options), time.monotonic()
        nuts = _nuts_options(options)
        if "max_treedepth" in nuts:
            nuts["maxdepth"] = nuts.pop("max_treedepth")
        # The entries of a row of P are strongly correlated on the unconstrained scale.
        is_affordable = len(variances) <= _MOST_CORRELATED and settings["tune"] >= _LEAST_TUNING
        if is_affordable and nuts.keys() <= {"target_accept", "maxdepth"}:
            nuts |= low_rank_adaptation()
        compiled = dataclasses.replace(self._compiled, initial_point_func=start)
        idata = nutpie.sample(
            compiled,
            draws=settings["draws"],
            tune=max(settings["tune"], 1),
            chains=settings["chains"],
            seed=settings["random_seed"],
            cores=options.get("cores"),
            save_warmup=not options.get("discard_tuned_samples", True),
            progress_bar=shows_progress(options),
            **nuts,
        )
        _drop_unfinished(idata)
        seconds, model = time.monotonic() - began, self.layout.model
        idata.posterior.attrs.update(sampling_time=seconds, tuning_steps=settings["tune"])
        set_group(idata, "observed_data", _dataset(model, find_observations(model)))
        if constants := find_constants(model):
            set_group(idata, "constant_data", _dataset(model, constants))
        return idata


def _drop_unfinished(idata: Any) -> None:
    """An interrupt leaves chains padded with NaN. Keep the whole block that has the most draws."""
    stats = group(idata, "sample_stats")
    if stats is None or "logp" not in stats or not stats["logp"].notnull().any():
        raise KeyboardInterrupt("the fit was stopped while it was still tuning.")
    lengths = stats["logp"].notnull().sum("draw").values
    length = max(lengths, key=lambda n: n * (lengths >= n).sum())
    if (lengths != length).any():
        kept = {"chain": np.flatnonzero(lengths >= length), "draw": slice(length)}
        for name, found in {"posterior": group(idata, "posterior"), "sample_stats": stats}.items():
            set_group(idata, name, found.isel(kept))  # type: ignore[union-attr]


def _dataset(model: pm.Model, arrays: dict[str, Any]) -> xr.Dataset:
    found = {}
    for name, values in arrays.items():
        if np.ma.is_masked(values):
            values = values.astype(float).filled(np.nan)
        axes = variable_axes(model, name, np.shape(values))
        found[name] = xr.DataArray(np.asarray(values), axes.coords, axes.dims)
    return xr.Dataset(found)


def shows_progress(options: dict[str, Any]) -> bool:
    """Whether the user's options ask for that."""
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def sampler_for(layout: Layout, options: dict[str, Any]) -> PyMCSampler | NutpieSampler:
    """Compile the model for nutpie, if that is installed and can take the options."""
    is_wanted = options.get("nuts_sampler") in (None, "nutpie") and options.keys() <= _FOR_NUTPIE
    if is_wanted and not layout.model.discrete_value_vars and importlib.util.find_spec("nutpie"):
        return NutpieSampler(layout, options)
    return PyMCSampler(layout, options)
