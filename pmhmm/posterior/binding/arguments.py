"""The arguments that functions on a result share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
import pymc as pm

from pmhmm.inputs.errors import errors_named_after
from pmhmm.ops.graphs.exclusive import exclusively

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Source(NamedTuple):
    """The arguments by which every function on a result finds its variable and data."""

    model: pm.Model | None = None
    var_name: str | None = None
    observed: Any = None
    data: Mapping[str, Any] | None = None
    series: Any = None
    progressbar: bool = True
    fresh: str | Sequence[str] | None = None
    random_seed: Any = 0  # for the values of `fresh`
    is_averaged: bool = False  # over the draws, so that each may have several of those


_SOURCE_DOC = """

    Other Parameters
    ----------------
    model : pm.Model, optional
        The default is the model in context.
    var_name : str, optional
        The default is the model's only pmhmm variable.
    observed : array_like, optional
        Other data to use, with no refit.
    data : dict, optional
        New values for ``pm.Data``, by name. The model is left as it is.
    series : array_like, optional
        The labels of a new `observed` in long format.
    progressbar : bool, default True
        Whether to show one if the work takes over two seconds.
    """
_FRESH_DOC = """fresh : list of str, optional
        Variables that belong to subjects who were not in the fit. They are integrated out, by
        sampling them given each draw and all of the new data.
    """


@contextmanager
def user_call(name: str) -> Iterator[None]:
    """Run a call on a result while those of other threads wait, and put its name in its errors."""
    with exclusively(), errors_named_after(name):
        yield


def public(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make the function a `user_call`, and put `Source` in its docstring."""

    @wraps(function)
    def named(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with user_call(function.__name__):
            return function(*args, **kwargs)

    indent = "\n    " if "\n    Parameters" in (function.__doc__ or "") else "\n"
    shared = _SOURCE_DOC + _FRESH_DOC * ("fresh" in function.__annotations__)
    named.__doc__ = (function.__doc__ or "").rstrip() + shared.replace("\n    ", indent)
    return named


def one_of(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Raise unless an argument is among its choices."""
    if value not in list(choices):
        raise ValueError(f"{name} is {value!r}, but must be one of {list(choices)}.")


def positive(name: str, value: Any) -> int:
    """Raise unless an argument is a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} is {value!r}, but must be a whole number of at least 1.")
    return int(value)


def in_context(model: pm.Model | None) -> pm.Model:
    """Return the model given, or else the one in context."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if model is None:
        raise TypeError(
            "there is no model in context. Call inside `with model:`, or pass `model=`."
        )
    return model
