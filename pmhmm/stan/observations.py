"""The observations of a Stan fit, each with its replicates and its pointwise log-likelihood."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_observations

from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.inputs.errors import warn
from pmhmm.inputs.observed import numbers_and_gaps
from pmhmm.inputs.trial_values import current_value
from pmhmm.stan.declarations import is_whole
from pmhmm.stan.fits import Arrays, Run

Names = str | Sequence[str] | Mapping[str, str] | None
_COPYING_TIME = 1.0  # seconds by which files that were copied together may differ in age


@dataclass
class Outcome:
    """One observed variable. Any of its parts may be unknown."""

    values: np.ma.MaskedArray | None = None  # masked at the gaps
    replicates: str | None = None  # these two are names of Stan's variables
    terms: str | None = None


def read_data(data: Any, program: Any, run: Run) -> dict[str, Any]:
    """Return the data that were given, or else those that the fit or the program knows of."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, str | PathLike):
        return _read_json(Path(data))
    if data is not None:
        raise TypeError(
            f"data must be a dict or a JSON file, but is of type {type(data).__name__}."
        )
    if hasattr(program, "program_code"):
        return dict(program.data)
    if run.data_file is None or run.csv_file is None:
        return {}
    if run.data_file.stat().st_mtime > run.csv_file.stat().st_mtime + _COPYING_TIME:
        warn(f"{run.data_file} is newer than the fit, so it was not read. Pass `data=` to use it.")
        return {}
    try:
        return _read_json(run.data_file)
    except (OSError, ValueError):  # CmdStan also reads R's dump format
        return {}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"data, {path}, is not JSON: {error}.") from None
    if not isinstance(data, dict):
        raise ValueError(f"data, {path}, holds a {type(data).__name__}, not named variables.")
    return data


def _masked(name: str, values: Any, is_int: bool | None) -> np.ma.MaskedArray:
    try:
        if isinstance(values, list | str) and np.asarray(values).dtype.kind == "U":
            values = np.asarray(values).astype(float)  # Stan's JSON may quote NaN and Inf
        numbers, gaps = numbers_and_gaps(values)
    except (TypeError, ValueError):
        raise TypeError(f"{name!r} in the data is not a rectangular array of numbers.") from None
    if is_int is False:
        numbers = numbers.astype(float)
    elif is_int and is_whole(filled := np.where(gaps, 0, numbers)):
        numbers = filled.astype("int64")
    return np.ma.array(numbers, mask=gaps)


def _observations_of(model: pm.Model) -> dict[str, Any]:
    """Return the model's data, masked also where a pmhmm variable's `missing=` says."""
    found = find_observations(model)
    for rv in model.observed_RVs:
        if rv.name in found and isinstance(rv.owner.op, HiddenStateRV):
            parts = rv.owner.op.parts(rv.owner.inputs)
            flags, support = current_value(parts.missing).astype(bool), parts.emission.support
            if not support.misses_cells:
                flags = flags.reshape(flags.shape + (1,) * support.event_ndim)
            values, gaps = numbers_and_gaps(found[rv.name])
            found[rv.name] = np.ma.array(values, mask=gaps | flags)
    return found


def _holds_tuples(values: Any) -> bool:
    """Stan's JSON writes a tuple as a dict."""
    if isinstance(values, list) and values:
        return _holds_tuples(values[0])
    return isinstance(values, Mapping)


def _listed(argument: str, names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, Sequence) or not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument} takes names of Stan's variables, but is of type {type(names).__name__}. "
            "Values go in `data`."
        )
    return list(listed)


class Pairing:
    """Finds which of Stan's variables go with which observations, all under their new names."""

    def __init__(
        self,
        draws: Arrays,
        data: Mapping[str, Any],
        declared: Mapping[str, bool],
        model: pm.Model | None,
        rename: Mapping[str, str],
    ) -> None:
        self.draws, self.rename = draws, rename
        self.data = {self._new(name): values for name, values in data.items()}
        self.declared = {self._new(name): is_int for name, is_int in declared.items()}
        self.of_model = {} if model is None else _observations_of(model)
        self.outcomes: dict[str, Outcome] = {}

    def _new(self, name: str) -> str:
        return self.rename.get(name, name)

    def _stem(self, name: str) -> str:
        return self._new(name.removesuffix("_rep"))

    def pair(self, observed: Names, replicates: Names, terms: Names) -> dict[str, Outcome]:
        """Return the outcomes by name. Conventions stand in for an argument that is None."""
        for name in self._observed(observed, replicates, terms):
            source = self.of_model if name in self.of_model else self.data
            is_int = None if name in self.of_model else self.declared.get(name)
            self.outcomes[name] = Outcome(_masked(name, source[name], is_int))

        usual = [name for name in self.draws if name.endswith("_rep")]
        usual = [name for name in usual if name == "y_rep" or self._stem(name) in self.outcomes]
        self._attach("posterior_predictive", "replicates", replicates, usual)
        self._attach("log_likelihood", "terms", terms, list({"log_lik"} & self.draws.keys()))
        for outcome in self.outcomes.values():
            self._mask_minus_ones(outcome)
            self._warn_of_unknown_gaps(outcome)
        return self.outcomes

    def _observed(self, observed: Names, *others: Names) -> list[str]:
        known = {**self.data, **self.of_model}
        if observed is not None:
            names = [self._new(name) for name in _listed("observed", observed)]
            if absent := [name for name in names if name not in known]:
                found = f"the data have only {list(known)}" if known else "no data were found"
                raise ValueError(f"observed has {absent}, but {found}. Pass `data=`.")
            return list(dict.fromkeys([*self.of_model, *names]))
        if self.of_model:
            return list(self.of_model)
        stated = [self._new(key) for each in others if isinstance(each, Mapping) for key in each]
        replicated = [self._stem(name) for name in self.draws if name.endswith("_rep")]
        names = [name for name in dict.fromkeys(stated + replicated) if name in known]
        if not names and self._new("y") in known:
            names = [self._new("y")]
        return [name for name in names if not _holds_tuples(known[name])]

    def _suits(self, variable: str, name: str, part: str) -> bool:
        """Replicates have the data's shape. A term may be for a whole row."""
        values = self.outcomes.get(name, Outcome()).values
        shape = self.draws[variable].shape[2:]
        return values is None or shape == values.shape[: len(shape) if part == "terms" else None]

    def _attach(self, argument: str, part: str, given: Names, usual: list[str]) -> None:
        if isinstance(given, Mapping):
            keys, variables = [*map(self._new, given)], _listed(argument, list(given.values()))
        else:
            keys, variables = None, usual if given is None else _listed(argument, given)
        variables = variables if given is None else [self._new(name) for name in variables]
        if absent := [name for name in variables if name not in self.draws]:
            raise ValueError(f"{argument} has {absent}, but the fit has only {list(self.draws)}.")

        for n, variable in enumerate(variables):
            name = keys[n] if keys else self._partner(variable, part, len(variables), given is None)
            if self._suits(variable, name, part):
                setattr(self.outcomes.setdefault(name, Outcome()), part, variable)
            elif given is not None:
                raise ValueError(
                    f"{argument} pairs {variable!r}, of shape {self.draws[variable].shape[2:]}, "
                    f"with {name!r}, of shape {np.shape(self.outcomes[name].values)}."  # type: ignore[arg-type]
                )

    def _partner(self, variable: str, part: str, count: int, is_usual: bool) -> str:
        """Return the outcome that a variable is named after, or the only one, or else a new one."""
        with_data = [name for name, each in self.outcomes.items() if each.values is not None]
        names = with_data or list(self.outcomes)
        if self._stem(variable) not in self.outcomes and count == len(names) == 1:
            (only,) = names
            is_needed = part == "replicates" and not is_usual
            if is_needed or self._suits(variable, only, part):
                return only
        return self._stem(variable)

    def _warn_of_unknown_gaps(self, outcome: Outcome) -> None:
        if outcome.values is not None or not outcome.terms:
            return
        if count := np.all(np.abs(self.draws[outcome.terms]) < 1e-12, axis=(0, 1)).sum():
            warn(
                f"to_arviz: {outcome.terms} is 0 in every draw at {count} of its terms, as at a "
                "gap, and `az.loo` fails on those. To leave gaps out, pass `data=`, and "
                "`observed=` if the observations are not called y."
            )

    def _mask_minus_ones(self, outcome: Outcome) -> None:
        """-1 marks a gap among integers, unless the fit shows that it is a possible value."""
        values = outcome.values
        if values is None or values.dtype.kind != "i" or not np.ma.any(marked := values == -1):
            return
        if outcome.replicates:
            is_possible = np.any(self.draws[outcome.replicates] < 0)
        else:
            terms = self.draws[outcome.terms] if outcome.terms else np.zeros((1, 1))
            rows = marked.filled(False).all(axis=tuple(range(terms.ndim - 2, values.ndim)))
            is_possible = np.any(np.abs(terms[:, :, rows]) > 1e-6)
        if not (is_possible or values.min() < -1):
            outcome.values = np.ma.masked_where(marked.filled(True), values)
