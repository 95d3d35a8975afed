"""Covariates with NaN: harmless in rows that the likelihood does not need, refused in others."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pmhmm.distributions.base.parts import Parts
from pmhmm.inputs.dists import is_distribution
from pmhmm.inputs.trial_values import trial_values
from pmhmm.inputs.unknown_values import filled_in, fixed_with_nan, unchecked
from pmhmm.ops.graphs.checks import Rule
from pmhmm.ops.graphs.layout import Tensor, rolled, substituted

CURE = (
    "Fill the covariate in, as by interpolation, or give it a prior. Where only the emission needs "
    "it, you can instead make that row's observation NaN."
)


def _nan_in_batch(tensor: Tensor, batch_ndim: int) -> Tensor:
    """Say which elements of the first axes have a NaN. A distribution's show in its density."""
    if is_distribution(tensor) and not tensor.name:
        value = np.full((1,) * tensor.ndim, 0.5 if "float" in tensor.dtype else 1, tensor.dtype)
        (logs,) = unchecked([pm.logp(tensor, value)])
        tensor = pt.atleast_Nd(logs, n=tensor.ndim)
    return pt.isnan(tensor).any(axis=tuple(range(batch_ndim, tensor.ndim)))


@dataclass(frozen=True)
class UnknownCovariates:
    """A variable's parts as they were written, and with a stand-in for each NaN."""

    written: Parts
    filled: Parts
    in_emission: bool  # other than through the parameters

    @classmethod
    def of(cls, parts: Parts, varying: Collection[Variable] = ()) -> "UnknownCovariates | None":
        """Return None if there is no NaN. `varying` lists shared variables that are parameters."""
        varying = {*varying, *(parts.parameters.get(name) for name in parts.placeholders)}
        if not (sources := fixed_with_nan(parts.tensors, varying)):
            return None
        filled = substituted(parts.tensors, {source: filled_in(source) for source in sources})
        written = parts.with_tensors(unchecked(parts.tensors))
        in_emission = bool(fixed_with_nan(list(parts.emission.components), varying))
        return cls(written, parts.with_tensors(filled), in_emission)

    def by_argument(self) -> dict[str, Tensor]:
        """Say in which rows each parameter of the chain is unknown. Each broadcasts to (..., T)."""
        parameters, found = self.written.parameters, {}
        for name, argument in self.written.dynamics.arguments(parameters).items():
            rows = _nan_in_batch(parameters[name], len(argument.outer))
            found[name] = pt.atleast_1d(rows) if argument.timed else rows[..., None]
        return found

    def _moves_that_matter(self, value: Tensor, ahead: bool) -> Tensor:
        """Those up to each series' last evidence, except one into a row whose start is given.

        They are marked at the row that they lead into, or with `ahead` at the one that they leave.
        """
        parts = self.written
        age, is_used = parts.masks.modelled_ages(value), parts.masks.up_to_last_evidence(value)
        moves = is_used & (age > 0)
        starts = is_used & pt.eq(age, 0) & np.bool_("init" not in parts.parameters)
        return starts | (rolled(moves, -1, -1) if ahead else moves)

    def needed(self, value: Tensor) -> dict[str, Tensor]:
        """Say in which rows the likelihood needs each argument and it is unknown."""
        parts, arguments = self.written, self.written.dynamics.arguments(self.written.parameters)
        found = {
            name: rows & self._moves_that_matter(value, arguments[name].ahead)
            for name, rows in self.by_argument().items()
        }
        if self.in_emission:
            emission = parts.with_lags_from(value).emission
            logs, _ = emission.log_density(value, parts.missing, parts.masks.bounds)
            is_unknown = pt.isnan(unchecked([logs])[0]).any(axis=0)
            found["emission"] = is_unknown & ~parts.masks.lacks_past(value)
        return found

    def rule(self, value: Tensor) -> Rule:
        """Return the condition that no stand-in counts."""
        counts = reduce(or_, (rows.any() for rows in self.needed(value).values()), np.False_)
        return Rule(~counts, "no covariate is NaN in a row that needs it", is_bound=False)

    def first_needed(self, value: Tensor) -> tuple[str, np.ndarray] | None:
        """Return an argument that breaks that rule near the initial point, and the rows."""
        for name, rows in self.needed(value).items():
            trials = trial_values(rows | pt.zeros(self.written.outer(value), "bool"))
            if trials and (wrong := np.all(trials, axis=0)).any():
                return name, wrong
        return None


def with_stand_ins(parts: Parts, varying: Collection[Variable] = ()) -> Parts:
    """Return the parts with a stand-in for any NaN in a covariate."""
    unknown = UnknownCovariates.of(parts, varying)
    return parts if unknown is None else unknown.filled
