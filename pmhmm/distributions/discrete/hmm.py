"""The hidden Markov model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pmhmm.distributions.base.distribution import HiddenStateDistribution
from pmhmm.distributions.base.options import shared_options
from pmhmm.distributions.base.parts import Dynamics, Parameters
from pmhmm.distributions.base.random_variable import HiddenStateRV
from pmhmm.distributions.discrete.higher_order import HigherOrder
from pmhmm.distributions.discrete.markov import Markov
from pmhmm.distributions.discrete.remembering import Remembering, RememberingParts
from pmhmm.distributions.emissions.lags import read_lags
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.transitions.arguments import whole_number


class HMMRV(HiddenStateRV):
    """The Op behind `HMM`."""


def read_chain(P: Any, init: Any, order: int, series: Any) -> tuple[Dynamics, Parameters]:
    """Check the arguments that make a Markov chain of any order."""
    if isinstance(order, bool) or not isinstance(order, int | np.integer) or order < 1:
        raise ValueError(f"order is {order!r}, but must be a whole number of at least 1.")
    starts = first_rows(read_series(series)[0])
    if order == 1:
        return Markov.read(P, init, starts, series is not None)
    return HigherOrder.read(P, init, order, starts, series is not None)


class HMM(HiddenStateDistribution):
    r"""A hidden Markov model, with the states summed out.

    .. math:: p(y) = \delta D_1 P_2 D_2 \cdots P_T D_T 1'

    where :math:`\delta` is `init` and the diagonal :math:`D_t` holds each state's density of
    :math:`y_t`. The data have shape ``(..., T)``, then the emission's event axes if it has any.
    Leading axes are independent series, and the logp has one value for each.

    Parameters
    ----------
    name : str
    P : tensor_like, broadcasts to (..., T, K, K)
        ``P[t, i, j]`` is the probability of state j at t given state i at t - 1.
    emission : unnamed distribution, or a list of K
        A ``.dist()`` whose batch shape broadcasts to ``(..., T, K)``, or one per state that
        broadcasts to ``(..., T)``. A `Joint` stands for several channels.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first state. The default is the stationary distribution of each
        series' first `P`. With `series`, it may have one row per label.
    order : int, default 1
        With order r, `P` has r + 1 state axes, oldest state first. `init` may then have r state
        axes too, for the states up to the first observation's.
    memory : int, default 0
        The emission depends on that many earlier states too, so its last batch axis runs over the
        rows of ``transitions.memory_states(K, memory)``. Results are in the K states. With `lags`
        the default start is stationary at each series' first row, and `init` is for the earliest
        row whose state the first modelled one recalls.
    observed : array_like or pm.Data, optional
        NaN, None, ``pd.NA`` and masked values are missing, and are summed out. For a categorical
        emission they may be labels.
    categories : list, optional
        The label of each category, in order; for a `Joint`, a dict of those by column. The default
        is the coordinate of the probabilities' last dim, else a pandas Categorical's order, else
        the sorted labels that occur.
    missing : boolean tensor_like, broadcasts to (..., T), optional
        Marks missing values in data that cannot hold NaN, such as ``pm.Data``.
    series : array_like or pm.Data, shape (T,), optional
        One label per row of long-format data. The chain restarts at each new label.
    known_states : array_like or pm.Data, broadcasts to (..., T), optional
        The state where it is known, and -1 or NaN elsewhere. It may be a name from the model's
        coordinate `state`, or a set. A boolean array ``(..., T, K)`` says which are possible.
    censored : (lower, upper), each broadcasts against the data, optional
        Where not NaN, the value is known only to lie in that closed interval. A bound may be
        infinite.
    lags : int, optional
        `emission` is then a function of `past`, shape ``(..., T, lags)``, newest first. The
        likelihood is conditional on the first `lags` values, and on those after each gap.
    initial : tensor_like, shape (..., lags), optional
        The first values of a random draw, oldest first. The default is the observed ones, or 0.
    late_entry : bool, default False
        Start each series' chain at its first row with a value or a known state. By default it
        starts at the first row, and moves on through any gaps.
    steps : int, optional
        T, where `observed`, `dims`, `shape` and the other arguments do not give it.
    dims, shape, initval, size
        As for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> with pm.Model():
    ...     P = pm.Dirichlet("P", a=1 + 8 * np.eye(2))
    ...     rate = pm.LogNormal("rate", 3, 0.5, shape=2)
    ...     count = pmhmm.HMM("count", P, pm.Poisson.dist(rate), observed=[13, 14, None, 26, 32])
    >>> series = pmhmm.HMM.dist([[0.1, 0.9], [0.4, 0.6]], pm.Poisson.dist([1, 3]), steps=3)
    >>> print(np.exp(pm.logp(series, [0, 2, 1]).eval()).round(5))
    0.00729
    """

    rv_type = variable = HMMRV

    def __new__(
        cls,
        name: str,
        P: Any,
        emission: Any,
        *,
        init: Any = None,
        order: int = 1,
        memory: int = 0,
        observed: Any = None,
        categories: Any = None,
        missing: Any = None,
        series: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Any = None,
        size: Any = None,
        initval: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        return cls._named(locals(), lambda: emission)

    @classmethod
    def dist(
        cls,
        P: Any,
        emission: Any,
        *,
        init: Any = None,
        order: int = 1,
        memory: int = 0,
        series: Any = None,
        missing: Any = None,
        known_states: Any = None,
        censored: tuple[Any, Any] | None = None,
        lags: int | None = None,
        initial: Any = None,
        late_entry: bool = False,
        steps: Any = None,
        shape: Any = None,
        size: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        """Return an unnamed HMM. The arguments are those of the class."""
        options = shared_options(locals())
        with errors_named_after("HMM"):
            dynamics, parameters = read_chain(P, init, order, series)
            if not whole_number(memory, "memory", 0):
                return cls._unnamed(dynamics, parameters, emission, **options)
            dynamics = Remembering.of(dynamics, int(memory), read_lags(lags))
            return cls._unnamed(dynamics, parameters, emission, RememberingParts, **options)
