"""The hidden Markov model."""

from typing import Any

from pmhmm.distributions.emission import Emission
from pmhmm.distributions.hidden import HiddenStateDistribution, HiddenStateRV
from pmhmm.distributions.markov import Markov
from pmhmm.inputs.errors import blaming
from pmhmm.inputs.series import first_rows, read_series
from pmhmm.ops.layout import Tensor


class HMMRV(HiddenStateRV):
    """The Op behind `HMM`."""

    _print_name = ("HMM", "\\operatorname{HMM}")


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
        broadcasts to ``(..., T)``.
    init : tensor_like, broadcasts to (..., K), optional
        The distribution of the first state. The default is the stationary distribution of each
        series' first `P`. With `series`, it may have one row per label.
    observed : array_like or pm.Data, optional
        NaN, None, ``pd.NA`` and masked values are missing, and are summed out.
    missing : boolean tensor_like, broadcasts to (..., T), optional
        Marks missing values in data that cannot hold NaN, such as ``pm.Data``.
    series : array_like or pm.Data, shape (T,), optional
        One label per row of long-format data. The chain restarts at each new label.
    steps : int, optional
        T, where `observed`, `dims`, `shape` and the other arguments do not give it.
    **kwargs
        `dims`, `shape`, `initval` and so on, as for any PyMC distribution.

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
        cls, name: str, P: Any, emission: Any, *, init: Any = None, **kwargs: Any
    ) -> Tensor:
        return cls._named(
            name, lambda: Emission.read(emission).support, P, emission, init=init, **kwargs
        )

    @classmethod
    def dist(
        cls, P: Any, emission: Any, *, init: Any = None, series: Any = None, **kwargs: Any
    ) -> Tensor:
        """Return an unnamed HMM. The arguments are those of the class."""
        with blaming("HMM"):
            codes, names = read_series(series)
            dynamics, parameters = Markov.read(P, init, first_rows(codes), series is not None)
            return cls._unnamed(dynamics, parameters, emission, (codes, names), **kwargs)
