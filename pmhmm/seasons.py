"""Design matrices for effects that repeat."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable

from pmhmm.inputs.errors import errors_named_after
from pmhmm.inputs.parameters import checked, real
from pmhmm.inputs.times import as_times
from pmhmm.ops.graphs.layout import Tensor, lengths
from pmhmm.transitions.arguments import aligned, whole_number


def harmonics(t: Any, period: Any, order: int) -> np.ndarray | Tensor:
    """Return sin(2πkt / period) and cos(2πkt / period), for k from 1 to `order`.

    Parameters
    ----------
    t : tensor_like, shape (...)
        Times as numbers, such as the hour of the day.
    period : tensor_like, broadcasts against `t`
        In the units of `t`. It may be a random variable.
    order : int
        The number of harmonics.

    Returns
    -------
    ndarray or TensorVariable, shape (..., 2 * order)
        The columns are sin and cos for k = 1, then for k = 2, and so on; there is no intercept.
        It is a tensor if `t` or `period` is.

    Examples
    --------
    >>> import pmhmm
    >>> pmhmm.harmonics([0, 2], period=24, order=2).round(3)
    array([[0.   , 1.   , 0.   , 1.   ],
           [0.5  , 0.866, 0.866, 0.5  ]])
    """
    is_tensor = isinstance(t, Variable) or isinstance(period, Variable)
    with errors_named_after("harmonics"):
        multiples = 2 * np.pi * np.arange(1, whole_number(order, "order", 1) + 1)
        for name, value in {"t": t, "period": period}.items():
            if not isinstance(value, Variable) and as_times(value).dtype.kind in "mM":
                raise TypeError(
                    f"{name} holds timestamps or timedeltas, but must hold numbers, such as "
                    "`index.hour` with a period of 24."
                )
        t, period = aligned(t=(real(t, "t"), 0), period=(checked(period, "period", above=0), 0))
    if not is_tensor and isinstance(t, Constant) and isinstance(period, Constant):
        angles = (t.data / period.data)[..., None] * multiples
        return np.stack([np.sin(angles), np.cos(angles)], -1).reshape(*angles.shape[:-1], 2 * order)
    # To a sampler a wrong period is -inf, which would give angles of 0 and go unnoticed.
    angles = (t / pt.switch(period > 0, period, np.nan))[..., None] * multiples
    pairs = pt.stack([pt.sin(angles), pt.cos(angles)], axis=-1)
    return pairs.reshape((*lengths(angles)[:-1], 2 * order))
