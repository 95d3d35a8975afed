"""The wrapped Cauchy distribution, which PyMC lacks."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import CircularContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor.random.utils import normalize_size_param

from pmhmm._compat.pymc_internals import set_print_name
from pmhmm._compat.versions import uniforms
from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import real
from pmhmm.ops.graphs.layout import Tensor
from pmhmm.ops.survival import safe_log


def wrapped(angle: Tensor) -> Tensor:
    """Return the same direction, from -π to π."""
    return pt.arctan2(pt.sin(angle), pt.cos(angle))


def log_cauchy_arc(mu: Tensor, rho: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return the log probability of an arc, whose length must be from 0 to 2π."""
    half, middle = (upper - lower) / 2, (upper + lower) / 2
    across = (1 + rho**2) * pt.cos(half) - 2 * rho * pt.cos(middle - mu)
    return safe_log(pt.arctan2((1 - rho**2) * pt.sin(half), across) / np.pi)


def _checked(logs: Tensor, rho: Tensor) -> Tensor:
    return check_parameters(logs, (rho >= 0) & (rho < 1), msg="0 <= rho < 1")


class WrappedCauchyRV(SymbolicRandomVariable):
    """The Op behind `WrappedCauchy`."""

    name = "wrapped_cauchy"
    extended_signature = "[rng],[size],(),()->[rng],()"

    @classmethod
    def rv_op(cls, mu: Any, rho: Any, *, size: Any = None, rng: Any = None) -> Tensor:
        mu, rho = pt.as_tensor(mu), pt.as_tensor(rho)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if rv_size_is_none(size):
            size = implicit_size_from_params(mu, rho, ndims_params=cls.ndims_params)
        next_rng, level = uniforms(rng, size)
        turn = 2 * pt.arctan((1 - rho) / (1 + rho) * pt.tan(np.pi * (level - 0.5)))
        inputs = [rng, size, mu, rho]
        return cls(inputs=inputs, outputs=[next_rng, wrapped(mu + turn)])(*inputs)


set_print_name(WrappedCauchyRV, "WrappedCauchy")


class WrappedCauchy(CircularContinuous):
    r"""An angle from -π to π, with a sharper peak and heavier tails than ``pm.VonMises``.

    .. math:: f(x) = \frac{1 - \rho^2}{2 \pi (1 + \rho^2 - 2 \rho \cos(x - \mu))}

    Parameters
    ----------
    name : str
    mu : tensor_like
        The mean direction, in radians.
    rho : tensor_like
        The mean of cos(x - `mu`): 0 for no preferred direction, and below 1.
    **kwargs
        As for any PyMC distribution.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pmhmm
    >>> turn = pmhmm.WrappedCauchy.dist(mu=[np.pi, 0], rho=[0.5, 0.5])
    >>> (2 * np.pi * np.exp(pm.logp(turn, 0).eval())).round(3)
    array([0.333, 3.   ])
    """

    rv_type = WrappedCauchyRV
    rv_op = WrappedCauchyRV.rv_op

    def __new__(cls, name: str, mu: Any, rho: Any, **kwargs: Any) -> Tensor:
        return super().__new__(cls, name, mu, rho, **kwargs)

    @classmethod
    def dist(cls, mu: Any, rho: Any, **kwargs: Any) -> Tensor:
        """Return an unnamed WrappedCauchy. The arguments are those of the class."""
        with errors_named_after("WrappedCauchy"):
            return super().dist([real(mu, "mu"), real(rho, "rho", least=0, below=1)], **kwargs)

    # PyMC calls these three as plain functions.
    def support_point(rv: Any, size: Any, mu: Tensor, rho: Tensor) -> Tensor:
        return pt.full_like(rv, wrapped(mu))

    def logp(value: Any, mu: Tensor, rho: Tensor) -> Tensor:
        distance = (1 - rho) ** 2 + 4 * rho * pt.sin((value - mu) / 2) ** 2
        logs = pt.log((1 - rho**2) / (2 * np.pi)) - pt.log(distance)
        return _checked(pt.switch(abs(value) <= np.pi, logs, -np.inf), rho)

    def logcdf(value: Any, mu: Tensor, rho: Tensor) -> Tensor:
        end = pt.clip(pt.cast(value, "float64"), -np.pi, np.pi)
        return _checked(log_cauchy_arc(mu, rho, np.float64(-np.pi), end), rho)
