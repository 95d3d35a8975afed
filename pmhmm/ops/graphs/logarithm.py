"""log(1 + x) for x >= 0 in a form that Numba vectorises. It is most of Student's log density."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

from pytensor.scalar.basic import Log1p, log1p
from pytensor.tensor.elemwise import Elemwise

from pmhmm._compat.pymc_internals import register_for_numba
from pmhmm.kernels.numerics import exponential


class PositiveLog1p(Log1p):
    """The other backends treat it as `Log1p`."""

    def __init__(self) -> None:
        self.__dict__.update(vars(log1p))  # the constructor differs between PyTensor's versions


@register_for_numba(PositiveLog1p)
def _numba_log1p(op: PositiveLog1p, **_: Any) -> tuple[Callable[..., Any], str]:
    key = hashlib.sha256(inspect.getsource(exponential).encode()).hexdigest()
    return exponential.fast_log1p, key


positive_log1p = Elemwise(PositiveLog1p())
