"""A Markov chain that is itself observed: an HMM whose states emit their own numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.base.built_in_emission import BuiltInEmissionDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Conditioned, Parts
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.discrete.hmm import read_chain
from pmhmm.distributions.emissions.emission import Emission
from pmhmm.distributions.emissions.lags import ages
from pmhmm.inputs.categories import encoded, read_categories
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.series import first_rows
from pmhmm.inputs.trial_values import known_shape
from pmhmm.ops.graphs.layout import Tensor, lengths


class MarkovChainRV(HiddenStateRV):
    """The Op behind `MarkovChain`."""


@dataclass(frozen=True)
class ConditionalParts(Parts):
    """The first values, as many as the parameter `conditional`, have no probability of their own.

    They move uniformly, so that they only set the cell that the chain goes on from.
    """

    def conditioned_rows(self, value: Tensor) -> Tensor:
        return ages(first_rows(self.series), value.shape[-1]) < self.parameters["conditional"]

    def chain_and_log_densities(self, value: Tensor) -> Conditioned:
        (chain, log_density, shape), is_given = (
            super().chain_and_log_densities(value),
            self.conditioned_rows(value),
        )
        log_density += (is_given & ~self.masks.inexact(value)) * np.log(float(self.states))
        even = np.float64(1 / self.states)
        table, shared = pt.switch(is_given[:, None], even, chain.table), None
        if set(chain.table.type.shape[:-1]) <= {1}:
            own = chain.table.reshape((1, lengths(chain.table)[-1]))
            shared = pt.concatenate([own, pt.full_like(own, even)]), is_given.astype("int64")
        return Conditioned(
            replace(chain.as_written(), table=table, shared=shared), log_density, shape
        )


def _count(P: Any) -> int:
    shape = known_shape(as_floats(P, "P"))
    if len(shape) < 2 or not shape[-1]:
        raise ValueError(f"P has shape {shape}, but needs state axes of known length, (..., K, K).")
    return shape[-1]


def _emission(P: Any) -> Emission:
    return Emission.read(pm.DiracDelta.dist(np.arange(_count(P))))


class MarkovChain(BuiltInEmissionDistribution):
    """An observed Markov chain of any order. Gaps are summed out.

    Parameters
    ----------
    name : str
    P : tensor_like, broadcasts to (..., T, K, K)
        As for `HMM`. `transitions.mtd` and `transitions.dar` make ones with few parameters.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first value. The default is the stationary one.
    order : int, default 1
        With order r, `P` has r + 1 state axes, oldest first.
    conditional : int, optional
        Make the likelihood conditional on each series' first so many values, at least `order`. Use
        one number to compare several orders. A random draw takes those values uniformly.
    categories : list, optional
        The label of each state. For strings or a pandas Categorical the default is the model's
        coordinate `state`, else the Categorical's order, else the sorted labels that occur.
    observed : array_like, str or pm.Data, optional
        Codes from 0 to K - 1, or labels. A string is read letter by letter.
    missing, series, late_entry, steps, dims, shape, size, initval
        As for `HMM`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> with pm.Model() as model:
    ...     P = [[0.8, 0.2], [0.6, 0.4]]
    ...     sky = pmhmm.MarkovChain("sky", P, observed=["dry", None, "wet"])
    >>> print(np.exp(model.compile_logp()({})).round(2))
    0.18
    """

    rv_type = variable = MarkovChainRV
    labels_its_emission = False

    def __new__(
        cls,
        name: str,
        P: Any,
        *,
        init: Any = None,
        order: int = 1,
        conditional: int | None = None,
        categories: Any = None,
        observed: Any = None,
        missing: Any = None,
        series: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        with errors_named_after(f"MarkovChain {name!r}"):
            categories = read_categories(categories, observed, _count(P))
            observed = encoded(observed, categories)
        return cls._named(locals(), lambda: _emission(P))

    @classmethod
    def dist(
        cls,
        P: Any,
        *,
        init: Any = None,
        order: int = 1,
        conditional: int | None = None,
        categories: Any = None,
        missing: Any = None,
        series: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed MarkovChain, whose values are codes. The arguments are the class's."""
        options = shared_options(locals())
        with errors_named_after("MarkovChain"):
            own, states = {}, _count(P)
            if conditional is not None:
                if late_entry:
                    raise ValueError(
                        "`conditional` counts from the first row, and not from a late entry."
                    )
                if init is not None:
                    raise ValueError("with `conditional`, the first values need no `init`.")
                if type(conditional) is bool or conditional % 1 or conditional < order:
                    raise ValueError(
                        f"conditional is {conditional!r}, but must be a whole number of at least "
                        f"the order, {order}."
                    )
                own = {"conditional": pt.constant(np.int64(conditional))}
                init = np.full((states,) * order, float(states) ** -order)
            dynamics, parameters = read_chain(P, init, order, series)
            kind = ConditionalParts if own else Parts
            rv = cls._built(kind, dynamics, parameters | own, _emission(P), **options)
            labels = read_categories(categories, None, states)
        rv.owner.op.labels = rv.owner.op.labels._replace(categories=labels, states=labels)
        return rv
