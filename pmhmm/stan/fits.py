"""Every kind of fit from cmdstanpy and PyStan, read into one form."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pmhmm.stan.declarations import Declared, of_found, of_given, with_declared_type

Arrays = dict[str, np.ndarray]  # each (chain, draw, ...)


@dataclass(frozen=True)
class Run:
    """What Stan wrote, and what is known of where it came from."""

    draws: Arrays  # the statistics too, and any warm-up first
    warmup: int = 0
    declared: Declared = field(default_factory=dict)
    data_file: Path | None = None
    csv_file: Path | None = None


def read_fit(fit: Any, program: Any) -> Run:
    """Return the draws of any fit. `program` may be None."""
    if _kind(fit):
        return _from_cmdstanpy(fit, program)
    if hasattr(fit, "sample_and_sampler_param_names"):
        return _from_pystan(fit, program)
    if isinstance(fit, Mapping):
        return _from_arrays(fit, program)
    raise TypeError(
        "fit must be a fit from cmdstanpy or PyStan, or a dict of arrays, but is of type "
        f"{type(fit).__name__}. To read CSV files, use cmdstanpy's `from_output_files` or, before "
        "version 2, `from_csv`."
    )


def _variables(draws: Mapping[str, Any]) -> list[str]:
    return [name for name in draws if not name.endswith("__")]


def _typed(draws: Arrays, declared: Declared) -> Arrays:
    return draws | {
        name: with_declared_type(draws[name], declared.get(name.split(".")[0]))
        for name in _variables(draws)
    }


def _from_arrays(fit: Mapping[str, Any], program: Any) -> Run:
    draws = {name: np.asarray(values) for name, values in fit.items()}
    leading = {values.shape[:2] for values in draws.values()}
    if len(leading) != 1 or len(leading.pop()) != 2:
        found = {name: values.shape for name, values in draws.items()}
        raise ValueError(f"the shapes are {found}, but all must begin with one (chain, draw).")
    if program is None:
        return Run(draws)
    declared = of_given(program, [], _variables(draws))
    return Run(_typed(draws, declared), declared=declared)


def _from_pystan(fit: Any, program: Any) -> Run:
    shapes = dict.fromkeys(fit.sample_and_sampler_param_names, ())
    shapes |= dict(zip(fit.param_names, fit.dims, strict=True))
    # PyStan interleaves the chains on a last axis.
    sample = (fit["lp__"].size // fit.num_chains, fit.num_chains)
    draws = {
        name: np.moveaxis(fit[name].reshape(*shape, *sample), (-1, -2), (0, 1))
        for name, shape in shapes.items()
    }
    # It names a member of a tuple or a complex number after the variable and a dot.
    names = [name.split(".")[0] for name in _variables(draws)]
    declared = {} if program is None else of_given(program, [], names)
    warmup = -(-fit.num_warmup // fit.num_thin) if fit.save_warmup else 0
    return Run(_typed(draws, declared), warmup, declared)


def _kind(fit: Any) -> str | None:
    kinds = ("MCMC", "MLE", "VB", "Laplace", "Pathfinder", "GQ")
    classes = {each.__name__ for each in type(fit).__mro__}
    return next((kind for kind in kinds if f"CmdStan{kind}" in classes), None)


def _is_before_2(fit: Any) -> bool:
    return hasattr(fit.metadata, "cmdstan_config")


def _table(fit: Any) -> tuple[np.ndarray, int]:
    """Return the rows as (draw, chain, column), and how many come before the draws proper."""
    match _kind(fit):
        case "MCMC":
            warmup = len(fit.method_variables()["lp__"]) - fit.num_draws_sampling
            return fit.draws(inc_warmup=warmup > 0), warmup
        case "MLE":
            if _is_before_2(fit):
                saved = fit.metadata.cmdstan_config["save_iterations"]
            else:
                saved = fit.config.method_config.save_iterations
            rows = np.atleast_2d(fit.optimized_iterations_np if saved else fit.optimized_params_np)
            return rows[:, None], len(rows) - 1
        case "VB":
            return fit.variational_sample[:, None], 0
        case "GQ":
            _, warmup = _table(fit.previous_fit)
            return fit.draws(inc_warmup=warmup > 0), warmup
        case _:
            return np.atleast_2d(fit.draws())[:, None], 0


def _members(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Split a tuple, which ArviZ can neither summarise nor save."""
    if values.dtype.names is None:
        yield name, values
    for member in values.dtype.names or ():
        yield from _members(f"{name}.{member}", values[member])


def _from_cmdstanpy(fit: Any, program: Any, known: Declared | None = None) -> Run:
    table, warmup = _table(fit)
    if len(table) <= warmup:
        raise ValueError("the fit holds no draws after warm-up.")
    draws: Arrays = {}
    for name, columns in (fit.metadata.method_vars | fit.metadata.stan_vars).items():
        values = columns.extract_reshape(table, object=False).swapaxes(0, 1)
        draws.update(_members(name, values))

    origin = _Origin(fit)
    if program is None:
        declared = of_found(origin.program_name, origin.folders, fit.metadata.stan_vars)
    else:
        declared = of_given(program, origin.folders, fit.metadata.stan_vars)
    draws = _typed(draws, (known or {}) | declared)
    if _kind(fit) == "GQ":
        # The new program repeats the old one's parameters, so it knows their types too.
        draws = _from_cmdstanpy(fit.previous_fit, None, declared).draws | draws
    return Run(draws, warmup, declared, origin.data_file, origin.csv_file)


class _Origin:
    """The files that a run used, by the comments at the head of its CSV file."""

    def __init__(self, fit: Any) -> None:
        if _is_before_2(fit):
            runset = vars(fit).get("runset") or fit._runset
            self.csv_file = Path(runset.csv_files[0])
            self._beside_executable = [Path(runset._args.model_exe).parent]
        else:
            self.csv_file = Path(vars(fit).get("csv_file") or fit.csv_files[0])
            self._beside_executable = []
        try:
            with self.csv_file.open(encoding="utf-8", errors="replace") as lines:
                self._head = "".join(takewhile(lambda line: line.startswith("#"), lines))
        except OSError:  # a pickled fit outlives its files
            self._head = ""

    def _setting(self, pattern: str) -> str:
        found = re.search(pattern, self._head, re.M)
        return found[1].strip() if found else ""

    @property
    def data_file(self) -> Path | None:
        name = self._setting(r"^# data\n#\s+file = (.*?)(?:\(Default\))?$")
        places = (Path(name), self.csv_file.parent / name)
        return next((path for path in places if name and path.is_file()), None)

    @property
    def program_name(self) -> str:
        stated = self._setting(r"--filename-in-msg=(.*?\.stan)\b")
        return stated or self._setting(r"^# model = (.*?)(?:_model)?$") + ".stan"

    @property
    def folders(self) -> list[Path]:
        """Where the program may be. If it has includes, its folder is on the include path."""
        included = self._setting(r"--include-paths=(.*?)(?= --|$)").split(",")
        beside = [path.parent for path in (self.data_file, self.csv_file) if path]
        return [*self._beside_executable, *map(Path, filter(None, included)), *beside, Path()]
