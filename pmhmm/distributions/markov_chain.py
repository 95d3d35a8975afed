"""A Markov chain that is itself observed: an HMM whose states emit their own numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmhmm.distributions.closed import ClosedDistribution
from pmhmm.distributions.emission import Emission
from pmhmm.distributions.hidden import HiddenStateRV
from pmhmm.distributions.hmm import read_chain
from pmhmm.distributions.lags import ages
from pmhmm.distributions.parts import Parts
from pmhmm.inputs.categories import encoded, read_categories
from pmhmm.inputs.errors import blaming
from pmhmm.inputs.probabilities import as_floats
from pmhmm.inputs.probe import known_shape
from pmhmm.inputs.series import first_rows
from pmhmm.ops.chain import Chain
from pmhmm.ops.layout import Shape, Tensor, lengths


class MarkovChainRV(HiddenStateRV):
    """The Op behind `MarkovChain`."""


@dataclass(frozen=True)
class ConditionalParts(Parts):
    """The first values, as many as the parameter `conditional`, have no probability of their own.

    They move uniformly, so that they only set the cell that the chain goes on from.
    """

    def lacks_past(self, value: Tensor) -> Tensor:
        return ages(first_rows(self.series), value.shape[-1]) < self.parameters["conditional"]

    def given(self, value: Tensor) -> tuple[Chain, Tensor, Shape]:
        (chain, log_density, shape), is_given = super().given(value), self.lacks_past(value)
        log_density += (is_given & ~self.inexact(value)) * np.log(float(self.states))
        even = np.float64(1 / self.states)
        table, shared = pt.switch(is_given[:, None], even, chain.table), None
        if set(chain.table.type.shape[:-1]) <= {1}:
            own = chain.table.reshape((1, lengths(chain.table)[-1]))
            shared = pt.concatenate([own, pt.full_like(own, even)]), is_given.astype("int64")
        return replace(chain, table=table, shared=shared), log_density, shape


def _count(P: Any) -> int:
    shape = known_shape(as_floats(P, "P"))
    if len(shape) < 2 or not shape[-1]:
        raise ValueError(f"P has shape {shape}, but needs state axes of known length, (..., K, K).")
    return shape[-1]


def _emission(P: Any) -> Emission:
    return Emission.read(pm.DiracDelta.dist(np.arange(_count(P))))


class MarkovChain(ClosedDistribution):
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
    **kwargs
        `missing`, `series`, `steps`, `dims` and so on, as for `HMM`.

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
        **kwargs: Any,
    ) -> Tensor:
        with blaming(f"MarkovChain {name!r}"):
            categories = read_categories(categories, observed, _count(P))
            kwargs |= {"observed": encoded(observed, categories), "categories": categories}
        own = {"init": init, "order": order, "conditional": conditional}
        return cls._named(name, lambda: _emission(P), P, **own, **kwargs)

    @classmethod
    def dist(
        cls,
        P: Any,
        *,
        init: Any = None,
        order: int = 1,
        conditional: int | None = None,
        categories: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed MarkovChain, whose values are codes. The arguments are the class's."""
        with blaming("MarkovChain"):
            own, states = {}, _count(P)
            if conditional is not None:
                if init is not None:
                    raise ValueError("with `conditional`, the first values need no `init`.")
                if type(conditional) is bool or conditional % 1 or conditional < order:
                    raise ValueError(
                        f"conditional is {conditional!r}, but must be a whole number of at least "
                        f"the order, {order}."
                    )
                own = {"conditional": pt.constant(np.int64(conditional))}
                init = np.full((states,) * order, float(states) ** -order)
            dynamics, parameters = read_chain(P, init, order, kwargs.get("series"))
            kind = ConditionalParts if own else Parts
            rv = cls._built(kind, dynamics, parameters | own, _emission(P), **kwargs)
            labels = read_categories(categories, None, states)
        rv.owner.op.labels = rv.owner.op.labels._replace(categories=labels)
        return rv
