"""`fresh=`: the variables of subjects who were not in the fit, sampled given their own data.

The shared parameters keep their draws. They learn nothing from the new subjects.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmhmm.inputs.dists import resized
from pmhmm.inputs.errors import warn
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor, substituted
from pmhmm.posterior.binding.arguments import Source, in_context
from pmhmm.posterior.binding.draws import Draws
from pmhmm.posterior.binding.fit import Fit
from pmhmm.posterior.binding.lookup import find_variable

#: An average is over at least this many values.
LEAST_VALUES = 4000
_TUNING, _STEPS_FOR_A_DRAW = 300, 3


class FreshDraws(Draws):
    """Each draw so many times in a row, with values of its `own` for some variables."""

    def __init__(
        self, idata: Any, source: Source, repeats: int, own: dict[Tensor, np.ndarray]
    ) -> None:
        super().__init__(idata, in_context(source.model), source.progressbar)
        self._fitted, self._repeats, self._own = Draws(idata, self.model), repeats, own
        if repeats > 1:
            self.dims, self.shape, self.coords = ("sample",), (len(self) * repeats,), {}

    def of(self, rv: Tensor) -> np.ndarray:
        return self._own[rv] if rv in self._own else self._fitted.of(rv).repeat(self._repeats, 0)

    def type_of(self, rv: Tensor) -> Any:
        return pt.TensorType(rv.dtype, self._own[rv].shape[1:]) if rv in self._own else rv.type


def _variables(model: pm.Model, source: Source) -> list[Tensor]:
    names = [source.fresh] if isinstance(source.fresh, str) else list(source.fresh or ())
    names = [name if isinstance(name, str) else getattr(name, "name", name) for name in names]
    above = set(ancestors([find_variable(model, source.var_name)]))
    free = {rv.name: rv for rv in model.free_RVs if rv in above}
    for name in names:
        if (rv := free.get(name, free.get(model.name_for(str(name))))) is None:
            raise ValueError(f"fresh has {name!r}, but the variable's parameters are {list(free)}.")
        if not rv.dtype.startswith("float"):
            raise ValueError(f"fresh has {name!r}, which is discrete. Sum it out by `pm.Mixture`.")
        if isinstance(rv.owner.op, pm.ZeroSumNormal) and rv.ndim == rv.owner.op.ndim_supp:
            raise ValueError(
                f"fresh has {name!r}, whose prior ties the fitted subjects together and says "
                "nothing of a new one. Give it a `pm.Normal` prior."
            )
    found = [rv for rv in free.values() if rv in map(model.__getitem__, names)]
    for rv in free.values():
        if rv not in found and set(ancestors(rv.owner.inputs)).intersection(found):
            raise ValueError(
                f"the prior of {rv.name!r} depends on `fresh`, so it must be there too."
            )
    return found


def _counts(source: Source) -> Iterator[int | None]:
    """List the numbers of subjects to try: as in the fit, then as the new data suggest."""
    yield None
    if source.observed is not None:
        yield len(source.observed) if source.series is None else len(set(source.series))
    indices = [np.asarray(values) for values in (source.data or {}).values()]
    yield from (int(each.max()) + 1 for each in indices if each.dtype.kind in "iu")


def _placeholders(draws: Draws, variables: list[Tensor], count: int | None) -> dict[Tensor, Any]:
    """Return the fitted subjects' values, repeated or cut along the subjects' axis."""
    dims, found = draws.model.named_vars_to_dims, {}
    leading = {dim for rv in draws.model.observed_RVs for dim in dims.get(rv.name, ())[:1]}
    for rv in variables:
        if rv.name in draws.source:
            found[rv] = values = draws.of(rv)
        else:  # only their shape matters
            found[rv] = values = np.stack([pm.draw(rv, random_seed=0)] * len(draws))
        axis = 1 + next((n for n, dim in enumerate(dims.get(rv.name, ())) if dim in leading), 0)
        if count is not None and rv.ndim > rv.owner.op.ndim_supp:
            found[rv] = values.take(np.arange(count) % values.shape[axis], axis)
    return found


def _first_fit(idata: Any, source: Source, variables: list[Tensor]) -> Fit:
    """Bind the new data to as many subjects as they need."""
    draws, errors = Draws(idata, in_context(source.model)), []
    for count in dict.fromkeys(_counts(source)):
        try:
            fit = Fit(FreshDraws(idata, source, 1, _placeholders(draws, variables, count)), source)
            _ = fit.value, [known_shape(each) for each in fit.parts.tensors]
            return fit
        except (ValueError, TypeError, AssertionError, IndexError) as error:
            errors.append(error)
    raise ValueError(
        f"{errors[0]} With `fresh`, the new data need the model's axes, so pass one series of a "
        "panel as y[None]. An index of subjects must be in `pm.Data`, and may count from 0 again. "
        "For another number of subjects than in the fit, declare their variables with `dims`."
    ) from errors[0]


def _conditional_model(fit: Fit, variables: list[Tensor]) -> pm.Model:
    """Return the model of those variables, in which all others are the graph's stand-ins."""
    graph, swaps = fit.graph, {}  # type: ignore[var-annotated]
    with pm.Model(model=None) as model:
        for rv in variables:
            held, *inputs = graph.cut([rv, *rv.owner.inputs])
            prior = rv.owner.clone_with_new_inputs(substituted(inputs, swaps), strict=False)
            size = held.type.shape[: rv.ndim - rv.owner.op.ndim_supp]
            transform = fit.model.rvs_to_transforms[rv]
            swaps[held] = model.register_rv(
                resized(prior.outputs[rv.index], size), rv.name, default_transform=transform
            )
        parts = fit.unsized.with_tensors(substituted(fit.unsized.tensors, swaps))
        pm.Potential("the new data", parts.logp(fit.value))
    return model


def _sampled(
    fit: Fit, variables: list[Tensor], repeats: int, rng: np.random.Generator
) -> list[Any]:
    """Run one chain of NUTS, and change the shared parameters under it from draw to draw."""
    model, graph = _conditional_model(fit, variables), fit.graph
    step, point, kept = pm.NUTS(model=model, rng=rng), model.initial_point(), []
    natural = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs),
        inputs=model.value_vars,
        on_unused_input="ignore",
    )

    def moved(number: int, steps: int) -> None:
        nonlocal point
        for rv, values in graph.free.items():
            graph.stand_ins[rv].set_value(values[number, ...])
        for _ in range(steps):
            point, _ = step.step(point)

    moved(0, 0)
    if not np.isfinite(model.compile_logp(mode="FAST_COMPILE")(point)):
        raise ValueError("the new data are impossible at typical values of the `fresh` variables.")
    for number in rng.integers(len(fit.draws), size=_TUNING):
        moved(number, 1)
    step.stop_tuning()
    for number in fit.numbers():
        for repeat in range(repeats):
            moved(number, 1 if repeat else _STEPS_FOR_A_DRAW)
            kept.append([np.array(each) for each in natural(point)])
    return [np.stack(each) for each in zip(*kept, strict=True)]


def with_fresh_subjects(idata: Any, source: Source) -> Draws:
    """Return the draws with new values of the `fresh` variables."""
    variables = _variables(in_context(source.model), source)
    fit = _first_fit(idata, source, variables)
    repeats = -(-LEAST_VALUES // len(fit.draws)) if source.is_averaged else 1
    (rng,) = np.random.default_rng(source.random_seed).spawn(1)
    own = dict(zip(variables, _sampled(fit, variables, repeats, rng), strict=True))
    return FreshDraws(idata, source, repeats, own)


def warn_of_hindsight(source: Source, kind: str) -> None:
    """Say so if a result should not have seen some rows, and through `fresh` has."""
    if source.fresh and kind != "smoothed":
        warn(
            "The `fresh` variables are drawn given all of the new rows, so the result for a row "
            "has seen that row and later ones, and a score is too good. For one that has not, "
            "pass only the earlier rows to `predictive`."
        )
