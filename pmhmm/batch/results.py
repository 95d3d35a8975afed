"""What `fit_each` returns."""

import pickle
import traceback
from collections.abc import Hashable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pymc as pm

from pmhmm.batch.template import Series, Template


@dataclass(frozen=True)
class Failure:
    """Why a series has no result.

    Attributes
    ----------
    error : BaseException
    traceback : str
        As Python would print it, from the process where it happened.
    """

    error: BaseException
    traceback: str = field(repr=False)

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Describe an error in a form that can pass between processes."""
        text = "".join(traceback.format_exception(error))
        try:
            return cls(pickle.loads(pickle.dumps(error)), text)
        except Exception:
            return cls(RuntimeError(f"{type(error).__name__}: {error}"), text)

    def __str__(self) -> str:
        return f"{type(self.error).__name__}: {self.error}".partition("\n")[0].removesuffix(": ")


class Fits(Mapping[Hashable, Any]):
    """The ArviZ result of each series that has one, by label, in the order given.

    Attributes
    ----------
    failures : dict
        For every other label, a `Failure` with the `error` and its `traceback`.
    """

    def __init__(
        self, outcomes: dict[Hashable, Any], template: Template, series: dict[Hashable, Series]
    ) -> None:
        self.failures = {k: v for k, v in outcomes.items() if isinstance(v, Failure)}
        self._results = {k: v for k, v in outcomes.items() if k not in self.failures}
        self._template, self._series = template, series

    def __getitem__(self, label: Hashable) -> Any:
        if label in self.failures:
            raise KeyError(f"{label!r} has no result. {self.failures[label]}")
        return self._results[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<Fits: {len(self)} series fitted, {len(self.failures)} failed>"

    def model_for(self, label: Hashable) -> AbstractContextManager[pm.Model]:
        """Return a context in which the model holds that series, for functions on its result.

        It is one copy of the model for all labels, so those functions compile once too.
        """
        if label in self.failures and label not in self._series:
            raise KeyError(f"the data of {label!r} could not be read. {self.failures[label]}")
        return self._template.holding(self._series[label])

    def diagnostics(self) -> pd.DataFrame:
        """Return each series' largest `r_hat`, smallest `ess_bulk` and number of `divergences`."""
        import arviz as az

        free, rows = [rv.name for rv in self._template.model.free_RVs], []
        for idata in self.values():
            r_hat, ess = az.rhat(idata, var_names=free), az.ess(idata, var_names=free)
            rows.append(
                (
                    pd.Series([float(r_hat[name].max()) for name in free]).max(),
                    pd.Series([float(ess[name].min()) for name in free]).min(),
                    int(idata.sample_stats["diverging"].sum()),
                )
            )
        return pd.DataFrame(rows, pd.Index(list(self)), ["r_hat", "ess_bulk", "divergences"])
