"""Fit one model to each of many series."""

import hashlib
import zlib
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm

from pmhmm.batch.processes import LocalPool, usable_cores
from pmhmm.batch.results import Failure, Fits
from pmhmm.batch.sampler import Settings
from pmhmm.batch.scheduling import Schedule, submitter
from pmhmm.batch.template import Template
from pmhmm.batch.worker import Task
from pmhmm.inputs.errors import errors_named_after, warn
from pmhmm.posterior.binding.arguments import one_of, positive


def _text(label: Hashable) -> str:
    return str([_text(part) for part in label] if isinstance(label, tuple) else label)


def _number(label: Hashable) -> int:
    """Return a hash that, unlike Python's, is the same in every process."""
    return int.from_bytes(hashlib.sha256(_text(label).encode(errors="replace")).digest())


def _by_label(datasets: Any) -> dict[Hashable, Any]:
    if isinstance(datasets, pd.DataFrame):
        if len(twice := datasets.columns[datasets.columns.duplicated()]):
            raise ValueError(f"datasets has two columns {twice[0]!r}, but labels must differ.")
    elif not isinstance(datasets, Mapping):
        raise TypeError(
            f"datasets is of type {type(datasets).__name__}, but must be a dict from label to "
            "data, or a DataFrame with a column for each series."
        )
    if not (by_label := dict(datasets.items())):
        raise ValueError("datasets is empty, but must hold at least one series.")
    return by_label


def _recipe(template: Template, initvals: Any, var_names: Any, compile_kwargs: Any) -> bytes:
    """Check what would fail in every worker, and pickle the arguments of `Sampler`."""
    model = template.model
    if not model.free_RVs:
        raise ValueError("the model has no free variables.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise ValueError(f"{discrete} are discrete, but NUTS needs continuous free variables.")
    if not isinstance(initvals, Mapping | None):
        raise TypeError(f"initvals is of type {type(initvals).__name__}, but must be a dict.")
    free, derived = ([v.name for v in each] for each in (model.free_RVs, model.deterministics))
    starts = {getattr(key, "name", key): value for key, value in (initvals or {}).items()}
    for name in starts:
        one_of("a key of initvals", name, dict.fromkeys(free + [v.name for v in model.value_vars]))
    if var_names is not None:
        var_names = [var_names] if isinstance(var_names, str) else list(var_names)
        for name in var_names:
            one_of("an entry of var_names", name, free + derived)
    kept = free + (derived if var_names is None else var_names)
    return zlib.compress(cloudpickle.dumps((template, starts, kept, dict(compile_kwargs or {}))))


def _opened(executor: Any, cores: int | None) -> AbstractContextManager[Any]:
    """Return the executor, in a context that shuts it down only if it is ours."""
    if executor is None:
        return LocalPool(usable_cores() if cores is None else positive("cores", cores))
    if cores is not None:
        raise ValueError(f"cores is {cores!r}, but an executor has its own number of workers.")
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is {executor!r}, but must be a concurrent.futures executor or a Dask Client."
        )
    return nullcontext(executor)


def _warn_of_failures(fits: Fits) -> None:
    failed = len(fits.failures)
    lines = [f"fit_each: {failed} of {failed + len(fits)} series have no result. See `.failures`."]
    lines += [f"{label!r}: {failure}" for label, failure in list(fits.failures.items())[:3]]
    warn("\n  ".join(lines))


def fit_each(
    model: pm.Model,
    datasets: Mapping[Any, Any] | pd.DataFrame,
    *,
    executor: Any = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.8,
    max_treedepth: int = 10,
    initvals: Mapping[Any, Any] | None = None,
    var_names: Sequence[str] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Fits:
    """Sample a model's posterior for each of many series, with PyMC's NUTS.

    Each worker process compiles the model once. A series that fails is reported, with a warning,
    and the others go on. An interrupt returns what is finished.

    Parameters
    ----------
    model : pm.Model
        It holds its data in ``pm.Data``, and is left as it is.
    datasets : dict or DataFrame
        For each label, new values by ``pm.Data`` name; those left out keep the model's. If there is
        only one ``pm.Data``, an array or Series will do, or a DataFrame with a column for each
        label. Lengths may differ, and NaN in observed data is a gap.
    executor : concurrent.futures.Executor or distributed.Client, optional
        It is left open. The default is local processes, which are replaced if they die.
    cores : int, optional
        The number of those local processes. The default is one for each core.
    random_seed : int or Generator, optional
        A series' random numbers depend on this and on the text of its label, and on nothing else.
    progressbar : bool, default True
    draws, tune, chains, target_accept, max_treedepth, initvals, compile_kwargs
        As for ``pm.sample``, and the same for all series. A series' chains run one after another.
    var_names : list of str, optional
        The deterministics to keep. The default is all. Free variables are always kept.

    Returns
    -------
    Fits
        A mapping from label to ArviZ result. `failures` has the error and traceback for each other
        label, and ``with fits.model_for(label):`` gives the model with that series in it.
    """
    with errors_named_after("fit_each"):
        if not isinstance(model, pm.Model):
            raise TypeError(f"model is of type {type(model).__name__}, but must be a pm.Model.")
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept is {target_accept!r}, but must be between 0 and 1.")
        settings = Settings(
            positive("draws", draws),
            positive("tune", tune),
            positive("chains", chains),
            target_accept,
            positive("max_treedepth", max_treedepth),
        )
        by_label, template = _by_label(datasets), Template(model)
        recipe = _recipe(template, initvals, var_names, compile_kwargs)
        root = int(np.random.default_rng(random_seed).integers(2**63))
        context = _opened(executor, cores)

    series, outcomes = {}, {}
    for label, dataset in by_label.items():
        try:
            series[label] = template.read(dataset)
        except Exception as error:
            outcomes[label] = Failure.of(error)
    tasks = {k: Task(recipe, each, [root, _number(k)], settings) for k, each in series.items()}
    with context as opened:
        Schedule(tasks, outcomes, progressbar).run(submitter(opened))
    fits = Fits({label: outcomes[label] for label in by_label}, template, series)
    if fits.failures:
        _warn_of_failures(fits)
    return fits
